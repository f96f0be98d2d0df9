/** Words and their meanings, both as markup. */
function glossary(words: Record<string, string>): string {
  const entries = Object.entries(words).map(([word, meaning]) => `<div><dt>${word}<dd>${meaning}</div>`)
  return `<details class="words"><summary>What the words mean</summary><dl>${entries.join('')}</dl></details>`
}

export const FLEET_WORDS = glossary({
  Device: 'One running Coppice with its data, also called a node. The fleet is all of them.',
  Bucket: 'The first part of a key: <code>shop</code> in <code>shop/hours</code>.',
  'Full node': 'Holds every bucket.',
  Cloudlet: 'Holds only some buckets. It may also write to buckets that it does not receive: it "only sends" those.',
  Gateway: 'A cloudlet that serves other cloudlets at its site, also while the site is cut off from the rest.',
  Offline:
    'Out of reach, and shown as last heard. It may still be running and taking writes. <code>coppice devices forget NAME</code> drops a device that is gone for good.',
  Undelivered:
    'Writes of the device that no full node has yet. An offline device may have more than was last heard, which a + marks.',
  'Old version': 'An older release of Coppice than some other node runs.',
  'Linked to': 'The node that the device is connected to or, if it is offline, was last.',
})

export const TREE_WORDS = glossary({
  Overlay:
    'The links between the nodes. Drawing it asks the nodes for reports, over metered links too, for as long as this view is shown.',
  'Eager, lazy': 'An eager link carries writes. A lazy one stands by.',
  Syncing: 'The link is catching up, and will then be eager.',
  'One-way': 'The link carries writes only along its arrow.',
  Root: 'The eager links form a tree around this elected node. The full nodes have one, and so does each group of cloudlets with the same buckets.',
  Broker: 'The node that a region elects to keep session tokens short.',
  Cloudlet: 'Holds only some buckets. A full node holds them all.',
  Lag: 'How many writes a neighbour has that this node lacks.',
  Log: 'The recent writes on its disk, from which a node that was briefly away catches up.',
})

export const GUARD_WORDS = glossary({
  Guarded: 'The bucket takes no plain writes, only transactions and takes from a share.',
  Home: 'The one node that decides the transactions of the bucket.',
  Pending: 'The transaction is on the disk of a node, and runs when it reaches the home.',
  Strict: 'After a restart, the home decides nothing until an operator takes the seat again.',
  Forked: 'Two nodes have been the home at once, so the data needs checking.',
  Share: 'Part of a counter, set aside for one node to take from, also while it is offline.',
  Frozen: 'Two copies of a node have used the share. Count the stock, and revoke the share.',
})
