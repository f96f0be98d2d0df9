import { expect, test } from 'vitest'
import { formatInvite, parseInvite } from '#daemon/network/invite'

const content = {
  clusterKey: 'ab'.repeat(32),
  addresses: ['gateway.lan:7420', '[2001:db8::1]:7420', 'wss://hub.example.com'],
}
const invite = formatInvite(content)

test('an invite that is cut short, wherever, is called that', () => {
  for (let length = 1; length < invite.length; length++) {
    expect(() => parseInvite(invite.slice(0, length))).toThrow(/cut short/)
  }
  expect(() => parseInvite(`${invite.slice(0, 30)}…`)).toThrow(/cut short/)
})

test('an invite that was broken over lines is still good', () => {
  expect(parseInvite(` ${invite.slice(0, 40)}\r\n  ${invite.slice(40)}\n`)).toEqual(content)
})

test.each([
  ['gateway.lan:7420', /not an invite/],
  [' ', /not an invite/],
  ['coppice2-abc', /newer Coppice/],
])('%j is refused for what it is', (text, cause) => {
  expect(() => parseInvite(text)).toThrow(cause)
})
