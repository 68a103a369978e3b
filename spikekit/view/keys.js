// Bokeh has no event for keys. This hands each to the server, with the units in the order in which the table shows them.
export default ({pressed, table, keys}) => {
  let count = 0
  document.addEventListener("keydown", (event) => {
    const typing = ["INPUT", "SELECT"].includes(event.composedPath()[0].tagName)
    const key = event.key.length == 1 ? event.key.toLowerCase() : event.key
    if (typing || event.altKey || ((event.ctrlKey || event.metaKey) && key != "z") || !keys.includes(key)) return
    event.preventDefault()
    event.stopPropagation()
    if (event.repeat && !key.startsWith("Arrow")) return
    const rows = Bokeh.index.get_one(table).data.index
    pressed.tags = [++count, key, event.shiftKey, Array.from(rows, (row) => table.source.data.unit[row])]
  }, true)
  document.body.dataset.keys = "on"  // this script starts a moment after the page is drawn
}
