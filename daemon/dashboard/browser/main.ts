import type { ReplicaStatus } from '../../replica/face.ts'
import { fetchJson, keepToken } from './api.ts'
import { byId, html, setText } from './dom.ts'
import { FleetView } from './fleet.ts'
import { GuardView } from './guards.ts'
import { KeyBrowser } from './keys.ts'
import { TreeView } from './tree.ts'
import type { View } from './view.ts'

/** By the fragment of the page's address. */
const VIEWS = {
  fleet: new FleetView(),
  tree: new TreeView(),
  keys: new KeyBrowser(),
  guards: new GuardView(),
} satisfies Record<string, View>
const signIn = byId<HTMLFormElement>('sign-in')
let polling = new AbortController()

function showAlerts(texts: readonly string[]): void {
  const alerts = byId('alerts')
  if (alerts.textContent !== texts.join('')) {
    alerts.replaceChildren(...texts.filter(Boolean).map((text) => html('li', {}, text)))
  }
}

async function refresh(view: View, signal: AbortSignal): Promise<void> {
  const alerts: string[] = []
  let stale = false
  try {
    const status = await fetchJson<ReplicaStatus & { version: string }>('v1/status')
    if (signal.aborted) return
    document.querySelector('main')?.removeAttribute('hidden')
    document.title = `${status.name} · Coppice`
    setText(byId('node'), status.name)
    setText(byId('summary'), `version ${status.version}`)
    byId('guards-tab').hidden = status.transactions.guarded === 0
    alerts.push(...status.warnings.map(({ detail }) => detail))
    alerts.push(...(await view.refresh(status)))
  } catch (error) {
    alerts.push((error as Error).message)
    stale = true
  }
  if (signal.aborted) return
  document.body.classList.toggle('stale', stale)
  showAlerts(alerts)
}

async function poll(view: View, signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    await refresh(view, signal)
    await new Promise((resolve) => setTimeout(resolve, view.everyMs))
  }
}

/** Only the view that somebody sees asks anything, since the answers may cross metered links. */
function showView(): void {
  const chosen = Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : 'fleet'
  polling.abort()
  polling = new AbortController()
  for (const [name, view] of Object.entries(VIEWS)) {
    byId(`${name}-view`).hidden = name !== chosen
    const tab = byId('tabs').querySelector(`[href="#${name}"]`)
    if (tab) tab.ariaCurrent = name === chosen ? 'page' : null
    if (name === chosen && !document.hidden) void poll(view, polling.signal)
  }
}

signIn.addEventListener('submit', (event) => {
  event.preventDefault()
  keepToken(signIn.querySelector('input')?.value.trim() ?? '')
  showView()
})
addEventListener('hashchange', showView)
document.addEventListener('visibilitychange', showView)
showView()
