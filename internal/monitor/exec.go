package monitor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/node/job"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
)

// Exec is the privileged half of `imp exec SHELL ARG...`.
func Exec(p *privsep.Process) { serve(p, "exec", (*monitor).exec) }

func (m *monitor) exec() (*job.Job, error) {
	args := m.Caller.Args[1:]
	m.record.SetProgram(args[0], args[1:])

	// May this caller launch at all? The caller decides how long the request
	// takes to come, and must not keep an old config alive that way.
	if err := m.admitOwner(); err != nil {
		return nil, err
	}
	request, err := m.await(privsep.Request, time.Time{})
	if err != nil {
		return nil, err
	}
	if time.Since(m.configured) > time.Second {
		if err := m.admitOwner(); err != nil {
			return nil, err
		}
	}

	// Who signed the request, and may it run so?
	launch, err := m.verify(request.J, args[0])
	if err != nil {
		return nil, err
	}
	if err := launch.Decide(); err != nil {
		return nil, err
	}
	if err := m.noteDevices(request.Devices); err != nil {
		return nil, err
	}
	spec, err := m.prepare(launch.Guest)
	if err != nil {
		return nil, err
	}
	path, err := spawn.Find(args[0], policy.Path)
	if err != nil {
		return nil, err
	}

	// It may. Record that, under the caller's limit on file size; then be free of it.
	if err := m.spend(launch); err != nil {
		return nil, err
	}
	if err := m.audit(record.Start); err != nil {
		return nil, err
	}
	m.Caller.Limits.Ease()
	if spec.Keep, err = seal(request.J); err != nil {
		return nil, fmt.Errorf("cannot pass J to the shell: %w", err)
	}
	defer unix.Close(spec.Keep)
	request.Release()
	spec.Program = spawn.NewProgram(path, args, policy.ShellEnvironment(m.config.Exec, m.Caller.Env, spec.Keep))
	defer spec.Free()

	// Set the stage. Confinement comes last, because PAM can move us to another cgroup.
	if !m.privileged {
		m.warn("running without privilege: no change of user, no PAM and no device policy")
		return m.start(spec)
	}
	if m.config.Exec.PAM {
		if err := m.openSession(launch.Guest, &spec); err != nil {
			return nil, fmt.Errorf("PAM stack failure: %w", err)
		}
	}
	if request.Devices != nil {
		confinement, err := job.Confine(request.Devices, m.Peer, "imp-job-"+m.record.ID)
		if err != nil {
			return nil, fmt.Errorf("failed to apply device containment policy: %w", err)
		}
		m.cleanup = append(m.cleanup, confinement.Release)
		spec.CgroupProcs = confinement.Procs
	}
	return m.start(spec)
}

// admitOwner reads the config, and checks what needs no request.
func (m *monitor) admitOwner() error {
	if err := m.configure(); err != nil {
		return err
	}
	if err := m.identifyOwner(); err != nil {
		return err
	}
	if err := policy.MayExec(m.config.Exec, m.owner); err != nil {
		return err
	}
	m.admitToAuditFile()
	if !m.privileged && !m.config.Exec.AllowUnprivileged {
		return errors.New("IMP not installed setuid, operation disabled; hint: imp-client doctor")
	}
	return nil
}
