package monitor

import (
	"fmt"
	"math"
	"time"

	"imp/internal/envelope"
	"imp/internal/monitor/once"
	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/node/account"
	"imp/internal/node/device"
)

// verify checks J's signature, and gathers what it says. Of the guest, that is only the uid.
func (m *monitor) verify(j []byte, shell string) (policy.Launch, error) {
	l := policy.Launch{Config: m.config.Exec, Owner: m.owner, Shell: shell, Lookup: account.ByName}
	parsed, err := envelope.Parse(j)
	if err != nil {
		return l, fmt.Errorf("signature validation failed: %w", err)
	}
	if claimed := uint32(parsed.UserID); int64(claimed) == parsed.UserID {
		m.record.ClaimedUser = &claimed
	}
	realm := m.config.Sign.Realm()
	_, realm.RefusesRetired = m.Caller.FluxJob() // flux-shell verifies J again, and knows only one munged
	verifier := m.config.Sign.Verifier(realm, m.owner.UID)
	proof, err := awaitStep(m, func() (*envelope.Proof, error) { return verifier.Verify(parsed, time.Now()) })

	m.holdsUntil(m.configured.Add(decisionLife), errStale)
	if proof != nil { // also of a J that is too old
		m.record.SetProof(proof)
		l.Guest.UID, l.Signed = proof.UserID, proof.Signed
	}
	if !l.Signed.IsZero() {
		lastSecond := time.Unix(l.Signed.Unix()+min(m.config.Sign.MaxTTL, math.MaxInt32), 0)
		m.holdsUntil(lastSecond, fmt.Errorf("%w before the shell could start", envelope.ErrTooOld))
	}
	if err != nil {
		return l, nodeFault{fmt.Errorf("signature validation failed: %w", err)}
	}
	l.Claims, err = parsed.Claims()
	if err != nil {
		return l, err
	}
	m.record.SetClaims(l.Claims)
	if l.Claims.Expires != nil {
		m.holdsUntil(*l.Claims.Expires, fmt.Errorf("%w before its shell could start", envelope.ErrExpired))
	}
	return l, nil
}

// decide looks the signer up, asks the policy, and returns whom the job runs as. The policy has
// the first word, since a job that is revoked is so whether or not its account has been deleted.
func decide(l policy.Launch) (identity, error) {
	var unknown error
	l.Guest, unknown = account.Signer(l.Guest.UID)
	l.Now = time.Now()
	if err := l.Decide(); err != nil {
		return identity{}, err
	}
	if unknown != nil {
		return identity{}, unknown
	}
	return identityOf(l.Guest)
}

func (m *monitor) noteDevices(p *device.Policy) error {
	if p == nil {
		return nil
	}
	if err := p.Validate(); err != nil {
		return fmt.Errorf("failed to decode device containment policy: %w", err)
	}
	if m.privileged {
		m.record.Devices = &record.Devices{Policy: p.Name, Allow: make([]string, len(p.Rules))}
		for i, rule := range p.Rules {
			m.record.Devices.Allow[i] = rule.String()
		}
	}
	return nil
}

// useOnce uses up a request that claims once. A refusal after this gives it back.
func (m *monitor) useOnce(l policy.Launch) error {
	if !l.Claims.Has("once") {
		return nil
	}
	l.Now = time.Now()
	request := l.Once()
	store, err := once.Open(once.Dir, m.trusted(), m.config.Sign.MaxTTL)
	if err == nil {
		err = store.Use(request)
	}
	if err != nil {
		return fmt.Errorf("claim once: %w", err)
	}
	m.refund = func() { store.Refund(request) }
	return nil
}
