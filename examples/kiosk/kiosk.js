// Shows the orders that are ready. The page's address ends in #node=URL&token=TOKEN, with any number of nodes.

const RETRY_MS = 3000
const settings = new URLSearchParams(location.hash.slice(1))
const nodes = settings.getAll('node')
const token = settings.get('token') || undefined
const list = document.querySelector('ul')
const status = document.querySelector('[role="status"]')

/** @param {Map<string, { name?: string }>} orders */
function show(orders) {
  const items = [...orders.keys()].sort().map((key) => {
    const item = document.createElement('li')
    // Customers choose these names, so they go in as text and never as HTML.
    item.textContent = `${key.slice('orders/'.length)} ${orders.get(key).name ?? ''}`
    return item
  })
  list.replaceChildren(...items)
  status.textContent = items.length === 0 ? 'Nothing is ready yet.' : ''
}

/** @returns {Promise<typeof import('coppice')>} */
function loadLibrary() {
  // A browser remembers a failed import by its address, so each attempt has its own.
  return Promise.any(nodes.map((node) => import(`${node}/coppice.js?${Date.now()}`))).catch(() => {
    throw new Error('No node answers. The address of this page must end in #node=URL&token=TOKEN.')
  })
}

/** @param {import('coppice').Client} client */
async function follow(client) {
  const orders = new Map()
  let isReady = false
  for await (const event of client.watch('orders/', { where: { '/status': 'ready' } })) {
    if (event.type === 'reset') orders.clear()
    if (event.type === 'change') {
      for (const key of event.deleted) orders.delete(key)
      for (const { key, value } of event.entries) orders.set(key, value)
    } else {
      isReady = event.type === 'ready'
    }
    if (isReady) show(orders)
  }
}

/** A node's own advice about tokens is for programs and for the command line. */
function explain({ code, message }) {
  if (code !== 'unauthorized') return message
  return token
    ? 'The node does not know the token in the address of this page. Correct it, and reload the page.'
    : 'This screen needs a token. Add &token=TOKEN to the address of this page, and reload it.'
}

// A watch that has begun outlasts any outage. This loop is for a screen that starts before its nodes do.
for (let library; ; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
  try {
    library ??= await loadLibrary()
    await follow(library.connect({ nodes, token, retryFor: 0 }))
  } catch (error) {
    list.replaceChildren()
    status.textContent = explain(error)
  }
}
