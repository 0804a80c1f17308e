package monitor

import (
	"golang.org/x/sys/unix"

	"imp/internal/node/private"
)

// notePrivate says in the start record what the job will have of its own.
func (m *monitor) notePrivate() {
	if m.privileged {
		p := m.config.Exec.Private
		m.record.Private, m.record.PrivateBacking, m.record.PrivateSize, m.record.PrivateIPC = p.Dirs, p.Backing, p.Size, p.IPC
	}
}

// makePrivate gives the job its folders and its IPC, inside whatever PAM has given it.
func (m *monitor) makePrivate() error {
	settings, id, viewer := m.config.Exec.Private, m.record.ID, 0
	if !m.privileged || !settings.IsUsed() {
		return nil
	}
	if m.job.Keeper != 0 {
		viewer = m.job.PID
	}
	plan, err := cancellable(m, func() (*private.Plan, error) { return private.Make(viewer, private.Settings(settings), id) })
	if err != nil {
		return err
	}
	if len(plan.Folders) > 0 { // IPC alone leaves nothing to remove
		m.private = plan
	}
	if err := m.job.Isolate(plan.Mounts, settings.IPC); err != nil {
		return err
	}
	if err := m.attend(m.job.Shell, never); err != nil {
		return err
	}
	root, err := m.job.Isolated()
	if err != nil {
		return err
	}
	defer unix.Close(root)
	return plan.Finish(root)
}

// removePrivate removes the job's files. After a cancel, that may go on as a chore.
func (m *monitor) removePrivate() {
	if m.private == nil {
		return
	}
	type removal struct {
		bytes int64
		err   error
	}
	plan, result := m.private, make(chan removal, 1)
	remove := func() {
		bytes, err := plan.Remove()
		result <- removal{bytes, err}
	}
	if m.outwait(m.begin(remove)) {
		r := <-result
		m.record.Left = &r.bytes
		m.warnOf(r.err)
	}
}
