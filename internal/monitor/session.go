package monitor

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/private"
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
	unix.Wait4(keeper, nil, 0, nil)
}

// makePrivate makes the job's folders where PAM has put the job.
func (m *monitor) makePrivate() (err error) {
	root := ""
	if m.job.Keeper != 0 {
		root = fmt.Sprint("/proc/", m.job.PID, "/root")
	}
	m.private, err = private.Make(root, m.record.Private, m.record.ID)
	return err
}

// cleanUp takes the stage down. After a cancel, the removal of files may go on as a chore.
func (m *monitor) cleanUp() {
	if m.unconfine != nil {
		m.warnOf(m.unconfine())
	}
	var left int64
	var err error
	if m.private != nil && m.outwait(m.begin(func() { left, err = m.private.Remove() })) {
		m.record.Left = &left
		m.warnOf(err)
	} else if m.private != nil {
		m.giveUp = time.Now().Add(cancelGrace) // PAM gets its own
	}
	m.closeSession()
}
