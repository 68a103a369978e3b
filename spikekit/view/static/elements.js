export const byId = (id) => document.getElementById(id)

// Children that are strings become text, so a name from a file is never read as markup.
export function element(tag, properties = {}, ...children) {
  const {dataset = {}, style = {}, ...rest} = properties
  const made = Object.assign(document.createElement(tag), rest)
  Object.assign(made.dataset, dataset)
  Object.assign(made.style, style)
  made.append(...children)
  return made
}

export const dot = (colour) => element("i", {className: "dot", style: {background: colour}})
export const adding = (event) => event.ctrlKey || event.metaKey || event.shiftKey
