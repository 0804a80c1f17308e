package monitor

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/account"
	"imp/internal/node/cgroup"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

// decisionLife is how long the config that was read may be acted on. PAM or NSS
// can be slow, but the owner can also stop us for as long as they like.
const decisionLife = 10 * time.Minute

var errStale = errors.New("the launch was held up for more than 10 minutes")

// holdsUntil notes a time after which the launch must not happen, and why.
func (m *monitor) holdsUntil(last time.Time, lapse error) {
	if m.lapse == nil || last.Before(m.notAfter) {
		m.notAfter, m.lapse = last, lapse
	}
}

// An identity is whom a program runs as.
type identity struct {
	account.User
	ids *spawn.IDs // nil if we have no privilege, and so cannot change ids
}

func identityOf(user account.User) (identity, error) {
	if unix.Geteuid() != 0 {
		return identity{User: user}, nil
	}
	groups, err := user.Groups()
	return identity{user, &spawn.IDs{UID: user.UID, GID: user.GID, Groups: groups}}, err
}

// start is the point of no return, after a last look for a cancel and at the clock.
func (m *monitor) start() error {
	if cgroup.Controller(unix.Getpid(), "pids").LimitsTasks() {
		privsep.KeepThreads(choreThreads)
	}
	if err := m.pause(0); err != nil {
		return err
	}
	if err := m.job.Start(m.notAfter); err != nil {
		return err
	}
	// The exec can hang, or the guest stop the process just before it. Once there
	// is something else to do, a second later it counts as running.
	if event := m.Wait(m.job.Shell, never); !event.Ready {
		m.pending = append(m.pending, event)
		for deadline := time.Now().Add(time.Second); time.Now().Before(deadline); {
			if n, err := unix.Poll([]unix.PollFd{{Fd: int32(m.job.Shell), Events: unix.POLLIN}}, 100); err == nil && n > 0 {
				break
			}
		}
	}
	return m.startFailure()
}

func (m *monitor) startFailure() error {
	switch _, err := m.job.Hear(m.job.Shell); err {
	case io.EOF:
		return nil
	case spawn.ErrLate:
		return m.lapse
	default:
		return err
	}
}
