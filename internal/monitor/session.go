package monitor

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// awaitSession returns once the keeper has opened PAM.
func (m *monitor) awaitSession() error {
	for m.job.PID == 0 {
		if err := m.attend(m.job.Session, never); err != nil {
			return err
		}
		said, err := m.job.Hear(m.job.Session)
		if err == io.EOF {
			err = errors.New("a module ended the process")
		}
		if err != nil {
			return fmt.Errorf("PAM stack failure: %w", err)
		}
		m.inform(said)
	}
	return nil
}

// closeSession has the keeper close PAM, if there is one, and waits for its end.
func (m *monitor) closeSession() {
	keeper := m.job.Keeper
	if keeper == 0 {
		return
	}
	// Neither the socket nor a child that is not yet reaped can refuse these calls.
	unix.Shutdown(m.job.Session, unix.SHUT_WR)
	for {
		if !m.outwait(m.job.Session) {
			m.warn("a PAM module did not return after the cancel, and was killed")
			unix.Kill(-keeper, unix.SIGKILL)
			break
		}
		said, err := m.job.Hear(m.job.Session)
		if err == io.EOF {
			break
		}
		m.warnOf(err)
		m.inform(said)
	}
	unix.Kill(keeper, unix.SIGKILL) // in case a module only closed the socket
	m.outwait(m.begin(func() { unix.Wait4(keeper, nil, 0, nil) }))
}

// cleanUp takes the stage down. After a cancel, PAM's modules get sessionGrace.
func (m *monitor) cleanUp(sessionGrace time.Duration) {
	if m.unconfine != nil {
		m.warnOf(m.unconfine())
	}
	m.allow(cancelGrace)
	m.removePrivate()
	m.allow(sessionGrace)
	m.closeSession()
}
