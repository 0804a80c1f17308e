package monitor

import (
	"sync"

	"golang.org/x/sys/unix"

	"imp/internal/node/private"
)

// notePrivate says in the start record what the job will have of its own.
func (m *monitor) notePrivate() {
	if m.privileged {
		p := m.config.Exec.Private
		m.record.Private, m.record.PrivateIPC = p.Dirs, p.IPC
		m.record.PrivateBacking, m.record.PrivateSize = p.Backing, p.Size
	}
}

// makePrivate gives the job its folders and its IPC, inside whatever PAM has given it.
func (m *monitor) makePrivate() error {
	settings, id, viewer := m.config.Exec.Private, m.id, 0
	if !m.privileged || !settings.IsUsed() {
		return nil
	}
	if m.job.Keeper != 0 {
		viewer = m.job.PID
	}
	awaitPlan := sync.OnceValues(func() (*private.Plan, error) { return private.Make(viewer, settings, id) })
	if len(settings.Dirs) > 0 { // IPC alone leaves nothing to remove
		m.privatePlan = awaitPlan
	}
	plan, err := awaitStep(m, awaitPlan)
	if err != nil {
		return err
	}
	if err := m.job.Isolate(plan.Mounts, settings.IPC); err != nil {
		return err
	}
	if err := m.await(m.job.Shell, never); err != nil {
		return err
	}
	root, err := m.job.Isolated()
	if err != nil {
		return err
	}
	defer unix.Close(root)
	return plan.Finish(root)
}
