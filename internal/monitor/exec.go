package monitor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/account"
	"imp/internal/audit"
	"imp/internal/device"
	"imp/internal/job"
	"imp/internal/once"
	"imp/internal/pam"
	"imp/internal/policy"
	"imp/internal/privsep"
	"imp/internal/signature"
)

// Exec is the privileged half of `imp exec SHELL ARG...`.
func Exec(p *privsep.Process) { serve(p, "exec", (*monitor).exec) }

func (m *monitor) exec() (*job.Job, error) {
	args := m.Caller.Args[1:]
	m.record.SetProgram(args[0], args[1:])

	// May this caller launch at all?
	if err := m.configure(); err != nil {
		return nil, err
	}
	site := m.config.Exec
	if err := m.identifyOwner(); err != nil {
		return nil, err
	}
	if err := policy.MayExec(site, m.owner); err != nil {
		return nil, err
	}
	m.admitToAuditFile()
	if !m.privileged && !site.AllowUnprivileged {
		return nil, errors.New("IMP not installed setuid, operation disabled; hint: imp-client doctor")
	}

	// Who signed the request, and may it run so?
	request, err := m.await(privsep.Request, time.Time{})
	if err != nil {
		return nil, err
	}
	defer request.Release()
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
	spec, err := m.prepare(args, launch.Guest)
	if err != nil {
		return nil, err
	}

	// It may. Record that, while the caller's limit on file size still applies.
	if err := m.spend(launch); err != nil {
		return nil, err
	}
	if err := m.audit(audit.Start); err != nil {
		return nil, err
	}
	sealed, err := seal(request.J)
	if err != nil {
		return nil, fmt.Errorf("cannot pass J to the shell: %w", err)
	}
	defer unix.Close(sealed)
	request.Release()
	spec.Env = policy.ShellEnvironment(site, m.Caller.Env, sealed)

	// Set the stage: the caller's limits, then PAM's, and confinement last,
	// because PAM can move us to another cgroup.
	if err := m.Caller.Restore(); err != nil {
		return nil, err
	}
	if !m.privileged {
		m.warn("running without privilege: no change of user, no PAM and no device policy")
	}
	if m.privileged && site.PAM {
		session, err := pam.Open(launch.Guest.Name, m.inform)
		if err != nil {
			return nil, fmt.Errorf("PAM stack failure: %w", err)
		}
		m.cleanup = append(m.cleanup, session.Close)
	}
	if m.privileged && request.Devices != nil {
		if spec.Confinement, err = job.Confine(request.Devices, m.Peer, "imp-job-"+m.record.ID); err != nil {
			return nil, fmt.Errorf("failed to apply device containment policy: %w", err)
		}
		m.cleanup = append(m.cleanup, spec.Confinement.Release)
	}
	// The one descriptor of ours that the shell inherits; until now, PAM's children did not.
	if _, err := unix.FcntlInt(uintptr(sealed), unix.F_SETFD, 0); err != nil {
		return nil, err
	}
	return m.start(spec)
}

// verify checks J's signature, and gathers the facts that the policy needs.
func (m *monitor) verify(j []byte, shell string) (policy.Launch, error) {
	l := policy.Launch{Config: m.config.Exec, Owner: m.owner, Shell: shell}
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
	request := once.Request{Signer: l.Guest.UID, UUID: *l.Claims.UUID, Signed: l.Signed, Expires: l.Claims.Expires}
	if l.Signed.IsZero() {
		request.Signed = l.Now
	}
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

// seal returns a descriptor of J that nobody can change.
func seal(j []byte) (int, error) {
	fd, err := unix.MemfdCreate("J", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	for written, n := 0, 0; written < len(j) && err == nil; written += n {
		if n, err = unix.Pwrite(fd, j[written:], int64(written)); err == unix.EFBIG {
			privsep.LiftLimits() // the caller's limit on files is not meant for this one
			n, err = unix.Pwrite(fd, j[written:], int64(written))
		}
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	return fd, err
}
