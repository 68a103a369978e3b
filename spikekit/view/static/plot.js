// A panel: its tiles, and what the mouse does in them. Zooming and pointing need no answer from the server.
import {adding, element} from "./elements.js"
import {Tile, quantiles} from "./paint.js"

const REACH_PX = 7  // how near a dot the pointer has to be
const DRAG_PX = 5  // a shorter drag is a click
const DOUBLE_CLICK_MS = 250
const DEEPEST = 1e-5  // of the whole span

export class Plot {
  drawing = {axes: [], clouds: [], note: ""}
  tiles = []
  marked = null
  chosen = []
  pointed = null
  othersHidden = false
  #zooms = new Map()  // the spans of each zoomed tile, by its pair
  #alone = null  // the pair that fills the panel
  #fitted = false
  #due = false

  // `on` may have choose(units, adding), hover(unit, event), lasso(pair, corners), click(x, y) and changed().
  constructor(section, on = {}, {named = false} = {}) {
    Object.assign(this, {section, on, named})
    this.canvas = element("canvas")
    this.overlay = element("canvas", {style: {cursor: on.lasso ? "crosshair" : ""}})
    this.box = element("div", {className: "plot"}, this.canvas, this.overlay)
    this.back = element("button", {hidden: true, onclick: () => this.zoomOut()}, "Zoom out")
    this.grow = element("button", {title: "Enlarge this panel, or bring the others back", onclick: () => this.enlarge()}, "⤢")
    section.querySelector("h2").append(...(on.changed ? [] : [this.back]), this.grow)
    section.append(this.box)
    new ResizeObserver(() => this.redraw()).observe(this.box)
    this.overlay.onpointerdown = (event) => this.#pressed(event)
    this.overlay.onpointermove = (event) => event.buttons || on.hover?.(this.#unitAt(event), event)
    this.overlay.onpointerleave = (event) => on.hover?.(null, event)
    this.overlay.oncontextmenu = (event) => event.preventDefault()
    this.overlay.ondblclick = (event) => {
      clearTimeout(this.clicking)
      this.#pairs().length > 1 ? this.#showAlone(this.#tileAt(event)?.pair) : this.enlarge()
    }
    this.overlay.addEventListener("wheel", (event) => this.#wheeled(event), {passive: false})
  }

  get zoomed() { return this.#zooms.size > 0 }

  show(drawing) {
    const moved = drawing.view != this.drawing.view
    if (drawing.axes.length != this.drawing.axes.length) this.#alone = null
    this.drawing = drawing
    if (moved) this.#fitted ? this.fit() : this.#zooms.clear()
    this.redraw()
  }

  // While the tiles are zoomed to the chosen units, they follow the choice.
  choose(units) {
    if (String(units) == String(this.chosen)) return
    this.chosen = units
    this.#fitted ? this.fit() : this.redraw()
  }

  fit() {
    const {axes, clouds} = this.drawing, own = clouds.filter((cloud) => this.chosen.includes(cloud.unit))
    const spans = axes.map((axis, place) => {
      const ends = own.flatMap((cloud) => quantiles(cloud, axes.length, place, [0.002, 0.998]))
      const [low, high] = [Math.min(...ends), Math.max(...ends)]
      const margin = Math.max(0.25 * (high - low), 0.02 * (axis.high - axis.low))
      return [low - margin, high + margin]
    })
    this.#zooms = new Map(own.length ? this.#pairs().map((pair) => [String(pair), pair.map((place) => spans[place])]) : [])
    this.#fitted = true
    this.redraw()
  }

  zoomOut() {
    this.#zooms.clear()
    this.#fitted = false
    this.redraw()
  }

  enlarge(on = !this.section.classList.contains("enlarged")) {
    this.section.classList.toggle("enlarged", on)
    this.grow.textContent = on ? "All panels" : "⤢"
  }

  // One step back to the whole page. Gives whether there was one to take.
  shrink() {
    if (this.section.classList.contains("enlarged")) this.enlarge(false)
    else if (this.#alone) this.#showAlone(null)
    else return false
    return true
  }

  redraw() {
    if (this.#due) return
    this.#due = true
    requestAnimationFrame(() => {
      this.#due = false
      this.#draw()
    })
  }

  #pairs() {
    const places = [...this.drawing.axes.keys()]
    return places.flatMap((first) => places.slice(first + 1).map((second) => [first, second]))
  }

  #showAlone(pair) {
    this.#alone = this.#alone ? null : pair
    this.redraw()
  }

  #whole(pair) {
    return pair.map((place) => {
      const {low, high} = this.drawing.axes[place]
      return high > low ? [low, high] : [low - 1, low + 1]
    })
  }

  #laidOut(width, height, context) {
    const pairs = this.#alone ? [this.#alone] : this.#pairs()
    const side = (columns) => Math.min(width / columns, (1.15 * height) / Math.ceil(pairs.length / columns))
    const columns = pairs.reduce((best, _, n) => (side(n + 1) > side(best) ? n + 1 : best), 1)
    const size = {width: width / columns, height: height / Math.ceil(pairs.length / columns)}
    return pairs.map((pair, n) => {
      const cell = {...size, left: (n % columns) * size.width, top: Math.floor(n / columns) * size.height}
      return new Tile(this.drawing, pair, this.#zooms.get(String(pair)) ?? this.#whole(pair), cell, context)
    })
  }

  #draw() {
    const {clientWidth: width, clientHeight: height} = this.box, ratio = (this.ratio = devicePixelRatio)
    if (!width || !height) return
    for (const canvas of [this.canvas, this.overlay]) {
      Object.assign(canvas, {width: Math.round(width * ratio), height: Math.round(height * ratio)})
      canvas.getContext("2d").scale(ratio, ratio)
    }
    const context = this.canvas.getContext("2d"), {axes, clouds, lines, words, note} = this.drawing
    const strong = (cloud) => this.chosen.includes(cloud.unit) || cloud.unit === this.pointed
    const shown = clouds.filter((cloud) => strong(cloud) || !this.othersHidden).sort((a, b) => strong(a) - strong(b))
    this.tiles = this.#laidOut(width, height, context)
    this.owners = null
    if (clouds.length) {
      const image = context.createImageData(this.canvas.width, this.canvas.height)
      image.data.fill(255)
      this.owners = new Int32Array(image.width * image.height).fill(-1)
      for (const tile of this.tiles) {
        const paint = (cloud, strong) => tile.cloud(image, this.owners, ratio, cloud, axes.length, strong)
        for (const cloud of shown) paint(cloud, strong(cloud))
        if (this.marked) paint({unit: -1, colour: "#000000", points: this.marked}, true)
      }
      context.putImageData(image, 0, 0)
    }
    for (const tile of this.tiles) {
      tile.lines(context, lines)
      tile.frame(context)
      const named = shown.filter((cloud) => this.named && cloud.unit >= 0).reverse()
      for (const cloud of named) if (cloud.points.length == axes.length) tile.reserve(cloud)
      for (const cloud of named.filter(strong)) tile.name(context, cloud, axes.length, true)
      for (const word of words) tile.write(context, word.text, tile.x(word.x), tile.y(word.y), word.anchor, word.colour)
      for (const cloud of named.filter((cloud) => !strong(cloud))) tile.name(context, cloud, axes.length, false)
    }
    const buttons = (this.#pairs().length > 1 ? this.tiles : []).map((tile) => {
      const style = {left: `${tile.right + 3}px`, top: `${tile.bottom + 15}px`}
      const title = this.#alone ? "Show all tiles" : "Enlarge this tile"
      return element("button", {style, title, onclick: () => this.#showAlone(tile.pair)}, this.#alone ? "All tiles" : "⤢")
    })
    this.box.replaceChildren(this.canvas, this.overlay, ...buttons, ...(note ? [element("p", {}, note)] : []))
    this.back.hidden = !this.zoomed
    this.on.changed?.()
  }

  #place(event) {
    const {left, top} = this.box.getBoundingClientRect()
    return [event.clientX - left, event.clientY - top]
  }

  #tileAt(event) {
    const [x, y] = this.#place(event)
    return this.tiles.find(({cell}) => x >= cell.left && x < cell.left + cell.width && y >= cell.top && y < cell.top + cell.height)
  }

  // The unit whose name is under the pointer, or else whose dot is seen nearest to it.
  #unitAt(event) {
    const [x, y] = this.#place(event), tile = this.#tileAt(event)
    if (!this.owners || !tile?.holds(x, y)) return null
    const name = tile.written.find((box) => box.unit >= 0 && x >= box.left && x <= box.right && y >= box.top && y <= box.bottom)
    if (name) return name.unit
    const reach = Math.round(REACH_PX * this.ratio), middle = Math.floor(y * this.ratio) * this.canvas.width + Math.floor(x * this.ratio)
    let [found, nearest] = [null, reach ** 2 + 1]
    for (let down = -reach; down <= reach; down++) {
      for (let across = -reach; across <= reach; across++) {
        const unit = this.owners[middle + down * this.canvas.width + across], away = down ** 2 + across ** 2
        if (unit >= 0 && away < nearest) [found, nearest] = [unit, away]
      }
    }
    return found
  }

  #wheeled(event) {
    const tile = this.#tileAt(event)
    if (!tile) return
    event.preventDefault()
    const factor = Math.exp(Math.max(-0.5, Math.min(0.5, event.deltaY * (event.deltaMode ? 0.07 : 0.002))))
    const at = tile.values(...this.#place(event)), whole = this.#whole(tile.pair)
    const spans = (this.#zooms.get(String(tile.pair)) ?? whole).map((span, side) =>
      span.map((end) => (this.drawing.zoom.includes("xy"[side]) ? at[side] + factor * (end - at[side]) : end)))
    if (spans.every(([low, high], side) => high - low > DEEPEST * (whole[side][1] - whole[side][0]))) this.#zoom(tile, spans)
  }

  #zoom(tile, spans) {
    this.#zooms.set(String(tile.pair), spans)
    this.#fitted = false
    this.redraw()
  }

  // A drag draws a lasso where there can be one. Otherwise, and with the other buttons or Shift, it moves the view.
  #pressed(down) {
    const tile = this.#tileAt(down), path = [this.#place(down)]
    if (!tile) return
    const moving = down.button > 0 || down.shiftKey || !this.on.lasso, start = tile.values(...path[0])
    let dragged = false
    const move = (event) => {
      const place = this.#place(event)
      path.push(place)
      dragged ||= Math.hypot(place[0] - path[0][0], place[1] - path[0][1]) > DRAG_PX
      if (!dragged) return
      this.on.hover?.(null, event)
      if (!moving) return this.#outline(path)
      const shifts = tile.values(...place).map((value, side) => (start[side] - value) * this.drawing.zoom.includes("xy"[side]))
      this.#zoom(tile, tile.spans.map((span, side) => span.map((end) => end + shifts[side])))
    }
    const done = new AbortController(), until = {signal: done.signal}
    const finish = (event) => {
      done.abort()
      this.#outline([])
      if (event.type != "pointerup") return
      if (dragged && !moving && path.length > 2) this.on.lasso(tile.pair, path.map((place) => tile.values(...place)))
      if (dragged || down.button > 0) return
      const unit = this.#unitAt(down)
      clearTimeout(this.clicking)
      this.clicking = setTimeout(() => {  // the first half of a double click must not change the choice
        if (this.on.click) this.on.click(...start)
        else if (unit !== null) this.on.choose?.([unit], adding(down))
      }, adding(down) ? 0 : DOUBLE_CLICK_MS)
    }
    addEventListener("pointermove", move, until)
    addEventListener("pointerup", finish, until)
    addEventListener("pointercancel", finish, until)
  }

  #outline(path) {
    const context = this.overlay.getContext("2d")
    context.clearRect(0, 0, this.box.clientWidth, this.box.clientHeight)
    context.beginPath()
    for (const place of path) context.lineTo(...place)
    Object.assign(context, {strokeStyle: "#1f2933", lineWidth: 1.5, fillStyle: "#1f293318"})
    context.fill("evenodd")
    context.stroke()
  }
}
