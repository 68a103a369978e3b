// Painting one tile of a drawing (see drawing.py). Places are in CSS pixels.

const INK = "#1f2933", GREY = "#7b8794"
const FONT = `11px system-ui, "Segoe UI", Helvetica, Arial, sans-serif`
const LINE_PX = 12
const FEW = 100, MANY = 1500  // dots are drawn larger in a small cloud, which would be overlooked

export class Tile {
  // `pair` has the two axes' places in the drawing, and `spans` the [low, high] that is shown of each.
  constructor(drawing, pair, spans, cell, context) {
    Object.assign(this, {pair, spans, cell, axes: pair.map((place) => drawing.axes[place]), written: [], reserved: []})
    context.font = FONT
    this.top = cell.top + 5
    this.bottom = cell.top + cell.height - (this.axes[0].label ? (this.axes[0].ticks?.length === 0 ? 16 : 29) : 5)
    this.yTicks = ticks(this.axes[1], spans[1], (this.bottom - this.top) / 36)
    const widest = Math.max(18, ...this.yTicks.map(([, text]) => context.measureText(text).width))
    this.left = cell.left + (this.axes[1].label ? Math.min(widest, 70) + 21 : 5)
    this.right = cell.left + cell.width - 6
  }

  x(value) { return this.left + (this.right - this.left) * share(value, this.spans[0]) }
  y(value) { return this.bottom - (this.bottom - this.top) * share(value, this.spans[1]) }
  holds(x, y) { return x >= this.left && x <= this.right && y >= this.top && y <= this.bottom }

  values(x, y) {
    const shares = [(x - this.left) / (this.right - this.left), (this.bottom - y) / (this.bottom - this.top)]
    return this.spans.map(([low, high], side) => low + shares[side] * (high - low))
  }

  // A chosen unit is `strong`. Where it has few dots, each gets a dark rim, so that it stands out in a crowd.
  cloud(image, owners, ratio, cloud, nAxes, strong) {
    const n = cloud.points.length / nAxes, large = this.right - this.left > 350 && this.bottom - this.top > 200
    const sizePx = cloud.size_px || (n < FEW ? 2 + large + strong : n < MANY || strong ? 2 : 1 + large)
    const dots = (...style) => this.#dots(image, owners, ratio, cloud, nAxes, ...style)
    if (strong && n < FEW && cloud.unit >= 0) dots(sizePx + 2, parts(cloud.colour, 0.45), 1)
    dots(sizePx, parts(cloud.colour, 1), strong || cloud.size_px ? 0.95 : n < FEW ? 0.75 : 0.5)
  }

  // Into the pixels themselves, which is many times quicker than a shape for each. `owners` gets each pixel's unit.
  #dots({data, width}, owners, ratio, {points, unit}, nAxes, sizePx, [red, green, blue], opacity) {
    const size = Math.round(sizePx * ratio), [first, second] = this.pair
    const [x0, y0] = [this.x(0) * ratio, this.y(0) * ratio], [dx, dy] = [this.x(1) * ratio - x0, this.y(1) * ratio - y0]
    const [left, right, top, bottom] = [this.left, this.right, this.top, this.bottom].map((side) => side * ratio)
    for (let i = 0; i < points.length; i += nAxes) {
      const x = x0 + dx * points[i + first], y = y0 + dy * points[i + second]
      if (!(x >= left && x <= right && y >= top && y <= bottom)) continue
      const corner = Math.round(y - size / 2) * width + Math.round(x - size / 2)
      for (let row = 0; row < size; row++) {
        for (let column = 0; column < size; column++) {
          if (size > 3 && row % (size - 1) == 0 && column % (size - 1) == 0) continue
          const pixel = corner + row * width + column, at = 4 * pixel
          data[at] += (red - data[at]) * opacity
          data[at + 1] += (green - data[at + 1]) * opacity
          data[at + 2] += (blue - data[at + 2]) * opacity
          if (unit >= 0) owners[pixel] = unit
        }
      }
    }
  }

  lines(context, lines) {
    context.save()
    context.beginPath()
    context.rect(this.left, this.top, this.right - this.left, this.bottom - this.top)
    context.clip()
    for (const {x, y, colour, width_px, opacity} of lines) {
      Object.assign(context, {strokeStyle: colour, fillStyle: colour, lineWidth: width_px, globalAlpha: opacity, lineJoin: "bevel"})
      context.beginPath()
      for (let i = 0; i < x.length; i++) {
        if (!Number.isNaN(x[i])) context.lineTo(this.x(x[i]), this.y(y[i]))
        else {
          width_px ? context.stroke() : context.fill()
          context.beginPath()
        }
      }
    }
    context.restore()
  }

  frame(context) {
    const [across, up] = this.axes, {left, right, top, bottom, cell} = this
    Object.assign(context, {fillStyle: INK, font: FONT, textAlign: "center", textBaseline: "middle"})
    const stroke = (x, y, toX, toY) => {
      Object.assign(context, {strokeStyle: GREY, lineWidth: 1})
      context.beginPath()
      context.moveTo(Math.floor(x) + 0.5, Math.floor(y) + 0.5)
      context.lineTo(Math.floor(toX) + 0.5, Math.floor(toY) + 0.5)
      context.stroke()
    }
    if (across.label) {
      stroke(left, bottom, right, bottom)
      context.fillText(across.label, (left + right) / 2, cell.top + cell.height - 7, cell.width - 8)
      for (const [value, text] of ticks(across, this.spans[0], (right - left) / 45)) {
        stroke(this.x(value), bottom, this.x(value), bottom + 3)
        this.write(context, text, this.x(value), bottom + 4, "top center", INK, {outside: true})
      }
    }
    if (up.label) {
      stroke(left, top, left, bottom)
      for (const [value, text] of this.yTicks) {
        stroke(left - 3, this.y(value), left, this.y(value))
        this.write(context, text, left - 4, Math.min(this.y(value), bottom - 2), "middle right", INK, {outside: true})
      }
      context.save()
      context.translate(cell.left + 9, (top + bottom) / 2)
      context.rotate(-Math.PI / 2)
      context.fillText(up.label, 0, 0, bottom - top + 10)
      context.restore()
    }
  }

  // Words are never written over each other, nor beyond their tile. Gives whether there was room.
  write(context, text, x, y, anchor, colour, {outside = false, unit = -1, fill = "", bold = false, halo = false} = {}) {
    context.font = (bold ? "bold " : "") + FONT
    const width = context.measureText(text).width + (fill || halo ? 5 : 2), [up, across] = anchor.split(" ")
    const left = x - width * {left: 0, center: 0.5, right: 1}[across], top = y - LINE_PX * {top: 0, middle: 0.5, bottom: 1}[up]
    const box = {text, unit, left, top, right: left + width, bottom: top + LINE_PX}
    const fits = outside
      ? left >= this.cell.left && box.right <= this.cell.left + this.cell.width
      : this.holds(left + 1, top + 1) && this.holds(box.right - 1, box.bottom - 1)
    const covers = (other) => left < other.right && other.left < box.right && top < other.bottom && other.top < box.bottom
    if (!fits || this.written.some(covers) || (halo && this.reserved.some(covers))) return false
    this.written.push(box)
    if (fill) {
      context.fillStyle = fill
      context.fillRect(left, top, width, LINE_PX)
    }
    Object.assign(context, {fillStyle: colour, textAlign: "center", textBaseline: "middle"})
    Object.assign(context, {strokeStyle: "#ffffffd0", lineWidth: 3, lineJoin: "round"})
    if (halo) context.strokeText(text, left + width / 2, top + LINE_PX / 2 + 0.5)
    context.fillText(text, left + width / 2, top + LINE_PX / 2 + 0.5)
    context.font = FONT
    return true
  }

  #place({points}, i) { return [this.x(points[i + this.pair[0]]), this.y(points[i + this.pair[1]])] }

  // Keeps names off a unit that is a single dot, as on a probe's map.
  reserve(cloud) {
    const [x, y] = this.#place(cloud, 0)
    this.reserved.push({left: x - 2, right: x + 2, top: y - 2, bottom: y + 2})
  }

  // A unit's id, at its middle or beside it. A `strong` one stands beside its cloud, and keeps other names off that.
  name(context, cloud, nAxes, strong) {
    const [[left, middleX, right], [bottom, middleY, top]] = this.pair.map((place, side) =>
      quantiles(cloud, nAxes, place, [0.1, 0.5, 0.9]).map((value) => (side ? this.y(value) : this.x(value))))
    let x, y, nearest = Infinity  // the middle of two clouds may be empty
    for (let i = 0; i < cloud.points.length; i += nAxes * Math.ceil(cloud.points.length / nAxes / FEW)) {
      const [dotX, dotY] = this.#place(cloud, i), away = Math.hypot(dotX - middleX, dotY - middleY)
      if (away < nearest) [x, y, nearest] = [dotX, dotY, away]
    }
    if (!this.holds(x, y)) return
    const n = cloud.points.length / nAxes, clear = strong || n < FEW  // a name must not hide the few dots that it names
    const [wide, tall] = [right - left, bottom - top].map((reach) => 4 + (strong || n >= FEW ? Math.min(reach / 2, 20) : 0))
    const places = [[x + wide, y, "middle left"], [x - wide, y, "middle right"], [x, y - tall, "bottom center"], [x, y + tall, "top center"]]
    if (n > 1) places[clear ? "push" : "unshift"]([x, y, "middle center"])
    const style = {unit: cloud.unit, bold: true, fill: strong ? shaded(cloud.colour, 0.85) : "", halo: !strong}
    places.some((place) => this.write(context, String(cloud.unit), ...place, strong ? "#fff" : shaded(cloud.colour, 0.7), style))
    if (strong) this.reserved.push({left: x - wide, right: x + wide, top: y - tall, bottom: y + tall})
  }
}

const share = (value, [low, high]) => (value - low) / (high - low)
const parts = (colour, light) => [1, 3, 5].map((at) => Math.round(light * parseInt(colour.slice(at, at + 2), 16)))
const shaded = (colour, light) => `rgb(${parts(colour, light)})`

export function quantiles(cloud, nAxes, place, shares) {
  cloud.sorted ??= []
  const sorted = (cloud.sorted[place] ??= cloud.points.filter((_, i) => i % nAxes == place).sort())
  return shares.map((part) => sorted[Math.round(part * (sorted.length - 1))])
}

// [value, text] within the span: the axis's own, or at most about `most` round numbers.
function ticks(axis, [low, high], most) {
  if (axis.ticks) return axis.ticks.filter(([value]) => value >= low && value <= high)
  const least = (high - low) / Math.max(most, 2.5), power = 10 ** Math.floor(Math.log10(least))
  const steps = [0.5, 1, 2, 5, 10].map((factor) => factor * power)
  const enough = steps.filter((step) => Math.floor(high / step) > Math.ceil(low / step))  // one tick gives no scale
  const step = enough.find((step) => step >= least) ?? enough.at(-1)
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9), 0), 20), found = []
  for (let n = Math.ceil(low / step); n * step <= high && found.length < 100; n++) {
    found.push([n * step, (n * step + 0).toFixed(decimals).replace("-", "−")])
  }
  return found
}
