package monitor

import (
	"errors"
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

// verify checks J's signature, and gathers what it says.
func (m *monitor) verify(j []byte, shell string) (policy.Launch, error) {
	l := policy.Launch{Config: m.config.Exec, Owner: m.owner, Shell: shell, Lookup: account.ByName}
	var proof *envelope.Proof
	parsed, err := envelope.Parse(j)
	if err == nil {
		if claimed := uint32(parsed.UserID); int64(claimed) == parsed.UserID {
			m.record.ClaimedUser = &claimed
		}
		verifier := m.config.Sign.Verifier(m.config.Sign.Realm(), m.owner.UID)
		proof, err = cancellable(m, func() (*envelope.Proof, error) { return verifier.Verify(parsed, time.Now()) })
	}
	if proof != nil {
		m.record.SetProof(proof)
	}
	if _, isCancel := errors.AsType[cancelled](err); isCancel || err == errFrontGone {
		return l, err
	} else if err != nil {
		return l, fmt.Errorf("signature validation failed: %w", err)
	}
	if l.Claims, err = parsed.Claims(); err != nil {
		return l, err
	}
	m.record.SetClaims(l.Claims)
	l.Signed = proof.Signed
	m.holdsUntil(m.configured.Add(decisionLife), errStale)
	if l.Claims.Expires != nil {
		m.holdsUntil(*l.Claims.Expires, fmt.Errorf("%w before its shell could start", envelope.ErrExpired))
	}
	if !l.Signed.IsZero() {
		m.holdsUntil(m.tooOldAfter(l.Signed), fmt.Errorf("%w before the shell could start", envelope.ErrTooOld))
	}
	return l, nil
}

// tooOldAfter returns the last second in which max-ttl allows a J.
func (m *monitor) tooOldAfter(signed time.Time) time.Time {
	return time.Unix(signed.Unix()+min(m.config.Sign.MaxTTL, math.MaxInt32), 0)
}

// decide looks the signer up, asks the policy, and returns whom the job runs as.
func (m *monitor) decide(l policy.Launch) (identity, error) {
	signer := *m.record.User
	return cancellable(m, func() (_ identity, err error) {
		if l.Guest, err = account.Signer(signer); err != nil {
			return identity{}, err
		}
		l.Now = time.Now()
		if err := l.Decide(); err != nil {
			return identity{}, err
		}
		return identityOf(l.Guest)
	})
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
	m.refund = func() { store.Refund(request) }
	return nil
}
