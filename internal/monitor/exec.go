package monitor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/account"
	"imp/internal/audit"
	"imp/internal/cgroup"
	"imp/internal/device"
	"imp/internal/job"
	"imp/internal/limits"
	"imp/internal/once"
	"imp/internal/pam"
	"imp/internal/policy"
	"imp/internal/privsep"
	"imp/internal/signature"
	"imp/internal/spawn"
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
	if err := m.audit(audit.Start); err != nil {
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

// verify checks J's signature, and gathers the facts that the policy needs.
func (m *monitor) verify(j []byte, shell string) (policy.Launch, error) {
	l := policy.Launch{Config: m.config.Exec, Owner: m.owner, Shell: shell, Lookup: account.ByName}
	realm := m.config.Sign.Realm()
	realm.Pause = m.pause
	var proof *signature.Proof
	envelope, err := signature.Parse(j)
	if err == nil {
		proof, err = m.config.Sign.Verifier(realm, m.owner.UID).Verify(envelope, time.Now())
	}
	if proof != nil {
		m.record.SetProof(proof)
	}
	if _, ok := errors.AsType[cancelled](err); ok {
		return l, err
	} else if err != nil {
		return l, fmt.Errorf("signature validation failed: %w", err)
	}
	if l.Claims, err = envelope.Claims(); err != nil {
		return l, err
	}
	m.record.SetClaims(l.Claims)
	if l.Guest, err = account.ByID(proof.UserID); err != nil {
		return l, fmt.Errorf("userid %d is invalid on %s: %w", proof.UserID, m.record.Host, err)
	}
	l.Signed, l.Now = proof.Signed, time.Now()
	m.holdsUntil(m.configured.Add(decisionLife), errStale)
	if l.Claims.Expires != nil {
		m.holdsUntil(*l.Claims.Expires, errors.New("claim expires: J expired before its shell could start"))
	}
	if left := m.config.Sign.MaxTTL - (l.Now.Unix() - l.Signed.Unix()); !l.Signed.IsZero() && left >= 0 && left < int64(decisionLife.Seconds()) {
		m.holdsUntil(l.Now.Add(time.Duration(left)*time.Second), errors.New("max-ttl exceeded before the shell could start"))
	}
	return l, nil
}

func (m *monitor) noteDevices(p *device.Policy) error {
	if p == nil {
		return nil
	}
	if err := p.Validate(); err != nil {
		return fmt.Errorf("failed to decode device containment policy: %w", err)
	}
	if m.privileged {
		m.record.Devices = &audit.Devices{Policy: p.Name, Allow: make([]string, len(p.Rules))}
		for i, rule := range p.Rules {
			m.record.Devices.Allow[i] = rule.String()
		}
	}
	return nil
}

// spend uses up a request that claims once. A refusal after this gives it back.
func (m *monitor) spend(l policy.Launch) error {
	if !l.Claims.Has("once") {
		return nil
	}
	request := l.Once()
	store, err := once.Open(once.Dir, m.trusted(), m.config.Sign.MaxTTL)
	if err == nil {
		err = store.Use(request)
	}
	if err != nil {
		return fmt.Errorf("claim once: %w", err)
	}
	m.undo = append(m.undo, func() { store.Refund(request) })
	return nil
}

// openSession opens PAM. Modules give the job its limits and umask by setting
// ours, so those are moved to spec at once: we must not run under the guest's.
func (m *monitor) openSession(guest account.User, spec *job.Spec) error {
	before, umask := limits.Current(), unix.Umask(spec.Umask|0o022)
	session, err := pam.Open(guest.Name, m.inform)
	spec.Umask = unix.Umask(umask)
	spec.Limits.Adopt(before, limits.Current())
	m.Caller.Limits = spec.Limits
	stuck := m.Caller.Limits.Ease() != nil
	if err != nil {
		return err
	}
	m.cleanup = append(m.cleanup, session.Close)
	if err := limits.Current().Workable(m.file != nil); stuck && err != nil {
		return fmt.Errorf("the hard limit on %w would bind the monitor too, which lacks CAP_SYS_RESOURCE here; hint: set a soft one", err)
	}
	if spec.Cgroup != nil {
		now, _ := cgroup.Current()
		spec.Strayed = now != *spec.Cgroup
	}
	return nil
}

// seal returns a descriptor of J that nobody can change.
func seal(j []byte) (int, error) {
	fd, err := unix.MemfdCreate("J", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	for written, n := 0, 0; written < len(j) && err == nil; written += n {
		n, err = unix.Pwrite(fd, j[written:], int64(written))
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	return fd, err
}
