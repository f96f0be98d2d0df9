"""A slow and lossy wire between two TUN devices, for kernels without netem. Node cannot make the ioctl.

Arguments: the two devices' names, bits a second, one-way delay in ms, loss in percent, and a seed.
It prints a line when the devices exist, and ends when its input closes.
"""
import collections, fcntl, os, random, select, struct, sys, time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
names = sys.argv[1:3]
rate, delay_ms, loss, seed = map(float, sys.argv[3:7])
random.seed(seed)
# A router's queue: as long as the round trip, and at least a few packets.
queue_seconds = max(2 * delay_ms / 1000, 4 * 1500 * 8 / rate)


def device(name):
    fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(fd, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
    return fd


ends = [device(name) for name in names]
flying = [collections.deque(), collections.deque()]
busy_until = [0.0, 0.0]
print("ready", flush=True)

while True:
    due = [packets[0][0] for packets in flying if packets]
    readable = select.select([*ends, 0], [], [], max(0, min(due) - time.monotonic()) if due else None)[0]
    if 0 in readable:
        break
    now = time.monotonic()
    for side, fd in enumerate(ends):
        try:
            while fd in readable:
                packet = os.read(fd, 2048)
                if busy_until[side] - now > queue_seconds:
                    continue
                busy_until[side] = max(busy_until[side], now) + len(packet) * 8 / rate
                if random.random() * 100 >= loss:
                    flying[side].append((busy_until[side] + delay_ms / 1000, packet))
        except OSError:
            pass
        while flying[side] and flying[side][0][0] <= now:
            try:
                os.write(ends[1 - side], flying[side].popleft()[1])
            except OSError:
                pass
