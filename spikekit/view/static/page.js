// Hands each key and click to page.py, and shows the parts that it sends back.
import {byId, dot, element} from "./elements.js"
import {Plot} from "./plot.js"
import {Table} from "./table.js"

const LOOK_MS = 1000  // how often a visible tab asks for the edits of others
const STOPPED = "spikekit view has stopped, or was started again. Your edits are kept: run it, and open the new link that it prints."
const tab = String(Math.random())
let state = {units: [], marked: false}, flags = null, traced = false, failed = false
let queue = Promise.resolve()
const waiting = []

function decoded(key, value) {
  if (typeof value?.float32 != "string") return value
  const text = atob(value.float32), bytes = new Uint8Array(text.length)
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i)
  return new Float32Array(bytes.buffer)
}

async function ask(action, values = []) {
  const body = JSON.stringify({tab, action, arguments: values, order: table.rows.size ? table.order : null})
  const response = await fetch("act", {method: "POST", body}).catch(() => null)
  if (!response?.ok) {
    failed = true
    return say(!response || response.status == 403 ? STOPPED : await response.text(), true)
  }
  if (failed && action == "look") say(state.said ?? "", state.warning)
  failed = false
  show(JSON.parse(await response.text(), decoded))
}

// Actions go one at a time, in the order in which they were made.
function act(action, ...values) {
  if (waiting.includes(action) && ["drop", "save", "look"].includes(action)) return  // it would act on what is not yet seen
  const busy = () => document.body.classList.toggle("busy", waiting.some((other) => other != "look"))
  waiting.push(action)
  busy()
  queue = queue.then(() => ask(action, values)).catch(reportError).finally(() => {
    waiting.shift()
    busy()
  })
}

// The slow parts follow the others, and hold up no key. Each is asked for once at a time.
function later(action) {
  let running = false, again = false
  return async () => {
    again = true
    if (running) return
    running = true
    try {
      while (again) {
        again = false
        await ask(action)
      }
    } finally { running = false }
  }
}
const [askTraces, askFlags] = ["traces", "flags"].map(later)

const choose = (units, adding) => act("choose", units, adding)
const table = new Table({
  choose,
  point(unit) {
    for (const plot of [plots.clusters, plots.probe]) Object.assign(plot, {pointed: unit}).redraw()
  },
  filter() {
    listFlags()
    if (table.order.length && !state.units.some((unit) => table.order.includes(unit))) choose(table.order.slice(0, 1), false)
  },
})

function hover(unit, event) {
  const row = table.rows.get(unit), tip = byId("tip")
  tip.hidden = !row
  table.point(unit)
  if (!row) return
  tip.replaceChildren(dot(row.colour), `Unit ${unit}: ${row.label}, ${row.cells.Spikes[1]} spikes`)
  const left = Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 4)
  Object.assign(tip.style, {left: `${left}px`, top: `${event.clientY + 14}px`})
}

const lasso = (panel) => (pair, corners) => act("lasso", panel, pair, corners)
const showZoom = () => (byId("fit").firstChild.data = plots.clusters.zoomed ? "Zoom out " : "Zoom to unit ")
export const plots = {
  clusters: new Plot(byId("clusters"), {choose, hover, lasso: lasso("clusters"), changed: showZoom}, {named: true}),
  amplitudes: new Plot(byId("amplitudes"), {hover, lasso: lasso("amplitudes"), click: (x) => act("go_to", x)}),
  probe: new Plot(byId("probe"), {choose, hover}, {named: true}),
}
for (const name of ["waveforms", "correlograms", "intervals", "trace", "residual"]) plots[name] = new Plot(byId(name))

function say(words, warning = false) {
  byId("said").textContent = words
  byId("said").classList.toggle("warning", warning)
}

function show(parts) {
  if (parts.head) showHead(parts.head)
  if (parts.target && (!byId("target").dataset.typed || parts.state?.said.startsWith("Saved"))) {
    byId("target").value = parts.target
    delete byId("target").dataset.typed
  }
  if (parts.table) table.show(parts.table)
  for (const [name, plot] of Object.entries(plots)) {
    const drawing = parts[name] ?? parts.traces?.[name]
    if (drawing) plot.show(drawing)
    if (parts.marks && plot.on.lasso) Object.assign(plot, {marked: parts.marks[name]}).redraw()
  }
  if (parts.traces) {
    byId("traces").hidden = Boolean(parts.traces.missing)
    const hint = parts.traces.missing ?? "click to see the trace there"
    Object.assign(byId("amplitudes").querySelector("span"), {textContent: hint, title: hint})
  }
  if (parts.state) state = parts.state
  if (parts.state || parts.table) showState()
  if (parts.stale_traces && traced) askTraces()
  if (parts.stale_flags) askFlags()
  if (parts.flags || parts.stale_flags) flags = parts.flags
  if (parts.flags || parts.stale_flags || parts.state) listFlags()
  if (parts.head) requestAnimationFrame(() => (document.body.dataset.drawn = "yes"))
}

function showHead(head) {
  document.title = `${head.name} · spikekit`
  byId("name").textContent = head.name
  byId("summary").textContent = head.summary
  byId("probe").hidden = !head.mapped
  if (head.traced && !traced) byId("traces").hidden = false
  traced = head.traced
}

function showState() {
  const {units, marked} = state
  say(state.said, state.warning)
  byId("prompt").textContent = state.prompt
  table.mark(units)
  for (const plot of [plots.clusters, plots.amplitudes, plots.probe]) plot.choose(units)
  byId("legend").replaceChildren(...units.map((unit) => legendOf(table.rows.get(unit), units.length)))
  byId("measures").replaceChildren(...Object.entries(state.measures).map(([name, text]) =>
    element("button", {ariaPressed: name == state.measure, onclick: () => act("measure", name)}, text)))
  byId("drop").firstChild.textContent = marked ? "Drop black" : state.n_dropped > 1 ? "Drop units" : "Drop unit"
  byId("split").firstChild.textContent = marked ? "Split off black" : "Split unit"
  for (const id of ["drop", "split"]) byId(id).classList.toggle("marked", marked)
  byId("marking").hidden = !marked
  byId("undo").disabled = !state.can_undo
  byId("redo").disabled = !state.can_redo
}

// Every chosen unit is named, with as much about it as there is room for.
function legendOf({unit, colour, label, cells}, nChosen) {
  const [accuracy, distance, ratio, spikes] = ["Acc.", "Iso. D", "L-ratio", "Spikes"].map((name) => cells[name][1])
  const words = nChosen == 1
    ? [` ${label}, ${spikes} spikes, predicted accuracy ${accuracy}`, element("br"), `Isolation distance ${distance}, L-ratio ${ratio}`]
    : nChosen <= 3 ? [` ${label}, ${accuracy}; iso. distance ${distance}, L-ratio ${ratio}`] : nChosen <= 9 ? [` ${label}`] : []
  return element("span", {}, dot(colour), element("b", {}, `Unit ${unit}`), ...words)
}

function listFlags() {
  const rows = flags?.filter(({units}) => units.some((unit) => table.order.includes(unit))).map(({what, evidence}) => {
    const properties = {className: what == state.flag ? "chosen" : "", onclick: () => act("suggestion", what)}
    return element("button", properties, element("b", {}, what), ` ${evidence}`)
  })
  byId("flags").replaceChildren(...(!rows ? ["Looking…"] : rows.length ? rows : ["No merge or split suggests itself."]))
  byId("flags").querySelector(".chosen")?.scrollIntoView({block: "nearest"})
}

const KEYS = {
  ArrowDown: (shift) => act("step", 1, shift),
  ArrowUp: (shift) => act("step", -1, shift),
  ArrowRight: () => act("next_spike", 1),
  ArrowLeft: () => act("next_spike", -1),
  "+": () => act("zoom", -1),
  "=": () => act("zoom", -1),
  "-": () => act("zoom", 1),
  1: () => act("label", "single"),
  2: () => act("label", "multi"),
  3: () => act("label", "noise"),
  n: () => act("suggestion"),
  c: () => act("clean"),
  i: () => act("swap"),
  k: () => act("split"),
  g: () => act("merge"),
  Delete: () => act("drop"),
  z: (shift) => act(shift ? "redo" : "undo"),
  y: () => act("redo"),
  f: () => (plots.clusters.zoomed ? plots.clusters.zoomOut() : plots.clusters.fit()),
  h() {
    byId("others").ariaPressed = plots.clusters.othersHidden = !plots.clusters.othersHidden
    plots.clusters.redraw()
  },
  Escape: () => (!state.marked && !waiting.includes("lasso") && Object.values(plots).some((plot) => plot.shrink())) || act("release"),
}

addEventListener("keydown", (event) => {
  const key = event.key.length == 1 ? event.key.toLowerCase() : event.key, control = event.ctrlKey || event.metaKey
  if (event.target.matches?.("input, select")) return key == "Escape" && event.target.blur()
  if (event.altKey || (control && !"zy".includes(key)) || !Object.hasOwn(KEYS, key)) return
  event.preventDefault()
  if (!event.repeat || (key.startsWith("Arrow") && !waiting.length)) KEYS[key](event.shiftKey)
})

// The second half of a double click would act on whatever the first half left chosen.
for (const button of document.querySelectorAll("[data-key]")) {
  button.onclick = (event) => {
    if (event.detail) button.blur()  // or the space bar would press it again
    if (event.detail < 2 || !("once" in button.dataset)) KEYS[button.dataset.key](false)
  }
}

byId("target").oninput = (event) => (event.target.dataset.typed = "yes")
byId("save").onclick = (event) => event.detail < 2
byId("saving").onsubmit = (event) => {
  event.preventDefault()
  document.activeElement.blur()
  say("Saving…")
  act("save", byId("target").value)
}

const look = () => document.hidden || act("look")
addEventListener("focus", look)
document.addEventListener("visibilitychange", look)
setInterval(() => failed || look(), LOOK_MS)
act("look")
