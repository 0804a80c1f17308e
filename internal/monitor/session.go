package monitor

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"
)

// sessionGrace is how long PAM gets to finish after a cancel.
const sessionGrace = 2 * time.Second

// awaitSession returns once the keeper has opened PAM.
func (m *monitor) awaitSession() error {
	for m.job.PID == 0 {
		if err := m.attend(m.job.Session, never); err != nil {
			return err
		}
		said, err := m.job.Hear()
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
// At the deadline, which a cancel sets if there is none, the keeper is killed.
func (m *monitor) closeSession(deadline time.Time) {
	keeper := m.job.Keeper
	if keeper == 0 {
		return
	}
	defer unix.Wait4(keeper, nil, 0, nil)
	unix.Shutdown(m.job.Session, unix.SHUT_WR)
	for {
		switch event := m.Wait(m.job.Session, deadline); {
		case event.Ready:
			said, err := m.job.Hear()
			if err == io.EOF {
				unix.Kill(keeper, unix.SIGKILL) // in case a module only closed the socket
				return
			}
			m.warnOf(err)
			m.inform(said)
		case deadline == never && signalIn(event).Cancels():
			deadline = time.Now().Add(sessionGrace)
		case deadline != never && time.Now().After(deadline):
			m.warn("a PAM module did not return after the cancel, and was killed")
			unix.Kill(-keeper, unix.SIGKILL)
			unix.Kill(keeper, unix.SIGKILL)
			return
		}
	}
}
