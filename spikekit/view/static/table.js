// The table of units. It is sorted and filtered here, and tells the server the order in which it stands.
import {byId, dot, element} from "./elements.js"

export class Table {
  rows = new Map()
  order = []
  #headings = {}
  #bodies = new Map()
  #chosen = []
  #sorted = {by: "Unit", sign: 1}

  // `on` has choose(units, adding), point(unit) and filter().
  constructor(on) {
    this.on = on
    for (const id of ["group", "label"]) {
      byId(id).onchange = (event) => {
        event.target.blur()  // the keys are the page's again
        this.#draw()
        on.filter()
      }
    }
    byId("units").onmouseleave = () => on.point(null)
  }

  show({headings, rows, groups}) {
    this.#headings = headings
    this.rows = new Map(rows.map((row) => [row.unit, row]))
    if (!byId("group").length) {
      byId("group").append(new Option("all groups", ""), ...groups.map((name, i) => new Option(`group ${name}`, i)))
      byId("group").hidden = groups.length < 2
    }
    this.#draw()
  }

  mark(units) {
    const moved = String(units) != String(this.#chosen)
    this.#chosen = units
    for (const [unit, body] of this.#bodies) body.classList.toggle("chosen", units.includes(unit))
    if (moved) this.#bodies.get(units.at(-1))?.scrollIntoView({block: "nearest"})
  }

  point(pointed) {
    for (const [unit, body] of this.#bodies) body.classList.toggle("pointed", unit === pointed)
  }

  #draw() {
    const [group, label, {by, sign}] = [byId("group").value, byId("label").value, this.#sorted]
    const rows = [...this.rows.values()]
      .filter((row) => ["", String(row.group)].includes(group))
      .filter((row) => (label == "cells" ? row.label != "noise" : ["", row.label].includes(label)))
      .sort((first, second) => {
        const [a, b] = [first.cells[by][0], second.cells[by][0]]
        return (a === null) - (b === null) || sign * ((a > b) - (a < b))  // what is not known comes last
      })
    this.order = rows.map((row) => row.unit)
    this.#bodies = new Map(rows.map((row) => [row.unit, this.#body(row)]))
    const headings = Object.entries(this.#headings).map(([name, title]) => {
      const arrow = name == by && (name != "Unit" || sign < 0) ? (sign > 0 ? "▴" : "▾") : ""
      return element("th", {title, dataset: {column: name}, onclick: () => this.#sort(name)}, name + arrow)
    })
    const head = element("thead", {}, element("tr", {}, ...headings))
    byId("units").firstChild.replaceChildren(head, ...this.#bodies.values())
    this.mark(this.#chosen)
  }

  #sort(by) {
    this.#sorted = {by, sign: by == this.#sorted.by ? -this.#sorted.sign : 1}
    this.#draw()
  }

  #body({unit, colour, label, why, cells}) {
    const figures = Object.entries(cells).map(([column, [, text]]) =>
      element("td", {dataset: column == "Label" ? {column, label} : {column}}, text))
    figures[0].prepend(dot(colour))
    const reason = element("td", {className: "why", colSpan: figures.length}, why)
    const properties = {dataset: {unit}, onclick: (event) => this.#clicked(unit, event), onmouseenter: () => this.on.point(unit)}
    return element("tbody", properties, element("tr", {}, ...figures), element("tr", {}, reason))
  }

  #clicked(unit, event) {
    const [from, to] = [this.#chosen[0], unit].map((end) => this.order.indexOf(end))
    if (event.shiftKey && from >= 0) {
      const between = this.order.slice(Math.min(from, to), Math.max(from, to) + 1)
      this.on.choose(from > to ? between.reverse() : between, false)
    } else this.on.choose([unit], event.ctrlKey || event.metaKey)
  }
}
