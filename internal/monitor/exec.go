package monitor

import (
	"errors"
	"fmt"
	"time"

	"imp/internal/monitor/policy"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

// Exec is the privileged half of `imp exec SHELL ARG...`.
func Exec(p *privsep.Process) { serve(p, "exec", (*monitor).exec) }

func (m *monitor) exec() error {
	order := spawn.Order{Args: m.Caller.Args[1:]}
	m.record.SetProgram(order.Args[0], order.Args[1:])
	m.record.SetJob(order.Args[len(order.Args)-1], "")
	m.due = privsep.Request

	// May this caller launch at all? The caller decides how long the request
	// takes to come, and must not keep an old config alive that way.
	if err := m.admitOwner(); err != nil {
		return err
	}
	admitted := time.Now()
	request, err := m.await(never)
	if err == nil && time.Since(admitted) > time.Second {
		err = m.admitOwner()
	}
	if err != nil {
		return err
	}

	// Who signed the request, and may it run so?
	launch, err := m.verify(request.J, order.Args[0])
	if err != nil {
		return err
	}
	guest, err := m.decide(launch)
	if err != nil {
		return err
	}
	launch.Guest, launch.Now, order.IDs = guest.User, time.Now(), guest.ids
	if err := m.noteDevices(request.Devices); err != nil {
		return err
	}
	m.notePrivate()

	// It may. Record that.
	if err := m.spend(launch); err != nil {
		return err
	}
	if err := m.recordStart(m.config.Audit.Warn); err != nil {
		return err
	}
	if err := m.job.Seal(request.J); err != nil {
		return fmt.Errorf("cannot pass J to the shell: %w", err)
	}
	request.Release()

	// Set the stage. PAM comes first, because it can change the job's cgroup and mounts.
	order.Env = policy.ShellEnvironment(m.config.Exec, m.Caller.Env, m.job.Request)
	if !m.privileged {
		m.warn("running without privilege: no change of user, no PAM, no device policy and no private folders")
	} else if m.config.Exec.PAM {
		order.PAMUser = launch.Guest.Name
	}
	if err := m.job.Order(order); err != nil {
		return err
	}
	if err := m.awaitSession(); err != nil {
		return err
	}
	m.debug(m.job.Survey())
	if err := m.makePrivate(); err != nil {
		return err
	}
	if m.record.Devices != nil {
		if m.unconfine, err = m.job.Confine(request.Devices, "imp-job-"+m.record.ID); err != nil {
			return fmt.Errorf("failed to apply device containment policy: %w", err)
		}
	}
	return m.start()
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
		return errors.New("IMP not installed setuid, operation disabled; hint: imp-client doctor")
	}
	return nil
}
