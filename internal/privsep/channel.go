package privsep

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/kvenc"
	"imp/internal/privsep/tuning"
)

// ErrClosed means that the other half has ended.
var ErrClosed = errors.New("channel closed")

const prefixSize = 4 // a big-endian length precedes each message

// HeapLimit is the most input that either half holds in Go's heap, which gives nothing back.
const HeapLimit = 32 << 10

// Pending says which bytes are on the signal pipe. The handler sets a word, and the reader clears it.
type Pending [256]atomic.Uint32

// A Channel is everything that a half waits for: messages and signals. Only
// Wait and Flush block, so no peer can make a half deaf to signals.
type Channel struct {
	socket, signals int // both non-blocking
	pending         *Pending
	socketsTurn     bool

	outbox [][]byte
	prefix [prefixSize]byte
	body   []byte // nil while the prefix is being read
	filled int
	broken bool
}

// NewChannel takes a socket to the other half, and the signal pipe with its flags.
func NewChannel(socket, signals int, pending *Pending) *Channel {
	return &Channel{socket: socket, signals: signals, pending: pending}
}

// Backlogged reports whether some message is waiting for the peer to make room.
func (c *Channel) Backlogged() bool { return len(c.outbox) > 0 }

// An Event has at most one field set; none means that the deadline has passed.
type Event struct {
	Signal  Signal
	Message *Message
	Err     error // ErrClosed or a malformed message; no message follows it
	Ready   bool  // the extra descriptor can be read
}

// Send queues a message and sends what the socket will take; Wait sends the rest,
// so its values must stay valid until then. A peer that has gone shows in Wait.
func (c *Channel) Send(message *kvenc.Object) error {
	parts, err := message.Parts()
	if err != nil {
		return err
	}
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	c.outbox = append(append(c.outbox, binary.BigEndian.AppendUint32(nil, uint32(size))), parts...)
	c.write()
	return nil
}

func (c *Channel) write() {
	const maxVector = 1024
	n, err := unix.Writev(c.socket, c.outbox[:min(len(c.outbox), maxVector)])
	if err == unix.EAGAIN || err == unix.EINTR {
		return
	}
	if err != nil { // the peer has gone
		c.outbox = nil
	}
	for len(c.outbox) > 0 && n >= len(c.outbox[0]) {
		n -= len(c.outbox[0])
		c.outbox = c.outbox[1:]
	}
	if len(c.outbox) > 0 {
		c.outbox[0] = c.outbox[0][n:]
	}
}

// Flush sends what is queued, giving up on a peer that takes nothing for a second.
func (c *Channel) Flush() {
	for len(c.outbox) > 0 {
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(c.socket), Events: unix.POLLOUT}}, 1000); err == nil && n == 0 {
			return
		}
		c.write()
	}
}

// Wait returns the next event. Signals take turns with the rest, because a guest
// in our session may send us SIGCONT without end. extra is another descriptor to
// watch, or -1. A zero deadline means none; one in the past, a look without waiting.
func (c *Channel) Wait(extra int, deadline time.Time) Event {
	for {
		fds := []unix.PollFd{
			{Fd: int32(c.signals), Events: unix.POLLIN},
			{Fd: int32(c.socket), Events: unix.POLLIN},
			{Fd: int32(extra), Events: unix.POLLIN},
		}
		if c.broken {
			fds[1].Fd = -1
		} else if len(c.outbox) > 0 {
			fds[1].Events |= unix.POLLOUT
		}
		timeout := -1
		if !deadline.IsZero() {
			timeout = int(max(0, (time.Until(deadline) + time.Millisecond - 1).Milliseconds()))
		}
		n, err := unix.Poll(fds, timeout)
		if err != nil { // EINTR, with a signal to read; or ENOMEM, which passes
			continue
		}
		if n == 0 {
			return Event{}
		}
		if fds[0].Revents != 0 && !c.socketsTurn {
			var b [1]byte
			if n, err := unix.Read(c.signals, b[:]); err == nil && n == 1 {
				c.pending[b[0]].Store(0)
				c.socketsTurn = true
				return Event{Signal: Signal{unix.Signal(b[0] & 127), b[0] >= 128}}
			}
		}
		c.socketsTurn = false
		if fds[1].Revents&unix.POLLOUT != 0 {
			c.write()
		}
		if fds[1].Revents&^unix.POLLOUT != 0 {
			if m, err := c.read(); m != nil || err != nil {
				c.broken = err != nil
				return Event{Message: m, Err: err}
			}
		}
		if fds[2].Revents != 0 {
			return Event{Ready: true}
		}
	}
}

// Wake has this process's Wait return SIGCHLD, which asks only for another look. Any goroutine may call it.
func Wake() { unix.Kill(unix.Getpid(), unix.SIGCHLD) }

// read takes what has arrived, and returns a message once it is whole.
func (c *Channel) read() (*Message, error) {
	if c.body == nil {
		if whole, err := c.fill(c.prefix[:]); !whole {
			return nil, err
		}
		switch size := binary.BigEndian.Uint32(c.prefix[:]); {
		case size == 0 || size > kvenc.MaxSize:
			return nil, fmt.Errorf("message of %d bytes; the limit is %d", size, kvenc.MaxSize)
		case size <= HeapLimit:
			c.body = make([]byte, size)
		default:
			mapping, err := Map(int(size))
			if err != nil {
				return nil, err
			}
			c.body = mapping[:size]
			tuning.WillFill(c.body)
		}
	}
	if whole, err := c.fill(c.body); !whole {
		return nil, err
	}
	body := c.body
	c.body = nil
	m, err := decode(body)
	if err != nil {
		return nil, err
	}
	if len(body) > HeapLimit {
		m.mapping = body[:cap(body)]
	}
	return m, nil
}

func (c *Channel) fill(buf []byte) (whole bool, err error) {
	n, err := unix.Read(c.socket, buf[c.filled:])
	if err == unix.EAGAIN || err == unix.EINTR {
		return false, nil
	}
	if n <= 0 {
		return false, ErrClosed
	}
	if c.filled += n; c.filled < len(buf) {
		return false, nil
	}
	c.filled = 0
	return true, nil
}

// Map returns memory outside Go's heap, which is paid for only as it fills, and
// which unix.Munmap gives back at once.
func Map(size int) ([]byte, error) {
	const huge = tuning.HugePage
	buf, err := unix.Mmap(-1, 0, (size+huge-1)/huge*huge, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("no memory for %d bytes of input: %w", size, err)
	}
	tuning.WillHold(buf, size)
	return buf, nil
}
