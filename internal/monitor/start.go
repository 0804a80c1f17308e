package monitor

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/account"
	"imp/internal/node/cgroup"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/safetext"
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
func (m *monitor) start(program string, uid uint32) error {
	if cgroup.Controller(unix.Getpid(), "pids").LimitsTasks() {
		privsep.KeepThreads(maxWork + 1) // the job can fill pids.max, and the runtime keeps one more looking for work
	}
	if err := m.awaitTime(0); err != nil {
		return err
	}
	m.started = fmt.Sprintf("%s as uid %d", safetext.Cut(program, 1024), uid)
	return m.job.Start(m.notAfter)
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
