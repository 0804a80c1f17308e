package monitor

// Work that can hang, in NSS, munged or a file system, runs on a goroutine of its
// own, so that the monitor still hears a cancel. Such work never touches the
// monitor: it is given copies, and hands its result back. The monitor may stop
// waiting and end the process, so it must do nothing that a sudden end would leave wrong.

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// cancellable returns what step returns, or else the cancel that came first.
func cancellable[T any](m *monitor, step func() (T, error)) (T, error) {
	const interval = 100 * time.Millisecond
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		value, err := step()
		done <- outcome{value, err}
	}()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case o := <-done:
			return o.value, o.err
		case <-ticker.C:
			if err := m.pause(0); err != nil {
				return *new(T), err
			}
		}
	}
}

// choreThreads is for two chores, and one thread that the runtime
// keeps looking for work. A job can fill pids.max, so they are made before it starts.
const choreThreads = 3

// begin starts a chore, which may outlast the front. The descriptor can be read once it is done.
func (m *monitor) begin(chore func()) (done int) {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		chore()
		return unwatched
	}
	go func() {
		chore()
		unix.Close(ends[1])
	}()
	runtime.Gosched() // or it would wait until the runtime notices that we do
	m.chores = append(m.chores, ends[0])
	return ends[0]
}

// cancelGrace is how long each step of cleaning up may take after a cancel.
const cancelGrace = 2 * time.Second

// hurry notes a cancel. From now on, every step of cleaning up has a deadline.
func (m *monitor) hurry() { m.giveUp = time.Now().Add(cancelGrace) }

// allow gives the next step of cleaning up its own time, if there was a cancel.
func (m *monitor) allow(grace time.Duration) {
	if m.giveUp != never {
		m.giveUp = time.Now().Add(grace)
	}
}

// outwait reports whether fd can be read before m.giveUp.
func (m *monitor) outwait(fd int) bool {
	for fd != unwatched {
		switch event := m.Wait(fd, m.giveUp); {
		case event.Ready:
			return true
		case m.giveUp == never && signalIn(event).Cancels():
			m.hurry()
		case m.giveUp == never && event.Err != nil && !m.detached: // the front was killed, so no cancel can follow
			m.hurry()
		case m.giveUp != never && time.Now().After(m.giveUp):
			return false
		}
	}
	return true
}
