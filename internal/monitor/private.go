package monitor

import (
	"fmt"
	"time"

	"imp/internal/node/private"
)

// notePrivate says in the start record what the job will have of its own.
func (m *monitor) notePrivate() {
	if m.privileged {
		p := m.config.Exec.Private
		m.record.Private, m.record.PrivateBacking, m.record.PrivateSize, m.record.PrivateIPC = p.Dirs, p.Backing, p.Size, p.IPC
	}
}

// makePrivate makes the job's folders where PAM has put the job.
func (m *monitor) makePrivate() error {
	root := ""
	if m.job.Keeper != 0 {
		root = fmt.Sprint("/proc/", m.job.PID, "/root")
	}
	return m.cancellable(func() (err error) {
		m.private, err = private.Make(root, m.record.Private, m.record.ID)
		return err
	})
}

// removePrivate removes the job's files. After a cancel, that may go on as a chore.
func (m *monitor) removePrivate() {
	var left int64
	var err error
	if m.private != nil && m.outwait(m.begin(func() { left, err = m.private.Remove() })) {
		m.record.Left = &left
		m.warnOf(err)
	} else if m.private != nil {
		m.giveUp = time.Now().Add(cancelGrace) // PAM gets its own
	}
}
