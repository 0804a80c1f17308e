package monitor

import (
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/monitor/policy"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

// Exec is the privileged half of `imp exec SHELL ARG...`.
func Exec(p *privsep.Process) { serve(p, "exec", (*monitor).exec) }

// A step whose failure is a nodeFault drains the node; see blame.
func (m *monitor) exec() error {
	order := spawn.Order{Args: m.Caller.Args[1:]}
	m.record.SetProgram(order.Args[0], order.Args[1:])
	m.record.SetJob(order.Args[len(order.Args)-1], "")
	m.due = privsep.Request

	// May this caller launch at all? The caller decides how long the request
	// takes to come, and must not keep an old config alive that way.
	if err := m.admitOwner(); err != nil {
		return nodeFault{err}
	}
	admitted := time.Now()
	request, err := m.awaitMessage(never)
	if err != nil {
		return err
	}
	if time.Since(admitted) > time.Second {
		if err := m.admitOwner(); err != nil {
			return nodeFault{err}
		}
	}

	// Who signed the request, and may it run so?
	launch, err := m.verify(request.J, order.Args[0])
	if err != nil {
		return err
	}
	guest, err := awaitStep(m, func() (identity, error) { return decide(launch) })
	if err != nil {
		return err
	}
	order.IDs = guest.ids
	if err := m.noteDevices(request.Devices); err != nil {
		return err
	}
	m.notePrivate()

	// It may. Record that.
	if err := m.useOnce(launch); err != nil {
		return nodeFault{err}
	}
	if err := m.recordStart(m.config.Audit.Warn); err != nil {
		return nodeFault{err}
	}
	if err := m.job.Seal(request.J); err != nil {
		return fmt.Errorf("cannot pass J to the shell: %w", err)
	}
	request.Release()

	// Prepare the job. PAM comes first, because it can change the job's cgroup and mounts.
	order.Env = policy.ShellEnvironment(m.config.Exec, m.Caller.Env, m.job.Request)
	if !m.privileged {
		m.warn("running without privilege: no change of user, no PAM, no device policy and no private folders")
	} else if m.config.Exec.PAM {
		order.PAMUser = guest.Name
	}
	if err := m.job.Order(order); err != nil {
		return err
	}
	if err := m.awaitSession(); err != nil {
		return err
	}
	m.debug(m.job.FindCgroups())
	if err := m.makePrivate(); errors.Is(err, unix.EDQUOT) { // perhaps that of one user
		return err
	} else if err != nil {
		return nodeFault{err}
	}
	if request.Devices != nil && m.privileged {
		m.unconfine, err = m.job.Confine(request.Devices, "imp-job-"+m.id)
		if err != nil {
			return nodeFault{fmt.Errorf("failed to apply device containment policy: %w", err)}
		}
	}
	return m.start(order.Args[0], guest.UID)
}

// admitOwner reads the config, and checks what needs no request.
func (m *monitor) admitOwner() error {
	if err := m.configure(); err != nil {
		return err
	}
	if err := m.identifyOwner(); err != nil {
		return err
	}
	if err := policy.MayCall(m.config.Exec.AllowedUsers, m.owner); err != nil {
		return err
	}
	m.admitToAuditFile()
	if !m.privileged && !m.config.Exec.AllowUnprivileged {
		return hint.New("IMP not installed setuid, operation disabled", "imp-client doctor")
	}
	return nil
}

// awaitSession returns once the keeper has opened PAM.
func (m *monitor) awaitSession() error {
	for m.job.PID == 0 {
		if err := m.await(m.job.Session, never); err != nil {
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
