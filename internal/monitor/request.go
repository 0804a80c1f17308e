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

// verify checks J's signature, and gathers the facts that the policy needs.
func (m *monitor) verify(j []byte, shell string) (policy.Launch, error) {
	l := policy.Launch{Config: m.config.Exec, Owner: m.owner, Shell: shell, Lookup: account.ByName}
	realm := m.config.Sign.Realm()
	realm.Pause = m.pause
	var proof *envelope.Proof
	parsed, err := envelope.Parse(j)
	if err == nil {
		proof, err = m.config.Sign.Verifier(realm, m.owner.UID).Verify(parsed, time.Now())
	}
	if proof != nil {
		m.record.SetProof(proof)
	}
	if _, ok := errors.AsType[cancelled](err); ok {
		return l, err
	} else if err != nil {
		return l, fmt.Errorf("signature validation failed: %w", err)
	}
	if l.Claims, err = parsed.Claims(); err != nil {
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
	if !l.Signed.IsZero() {
		last := time.Unix(l.Signed.Unix()+min(m.config.Sign.MaxTTL, math.MaxInt32), 0)
		m.holdsUntil(last, errors.New("max-ttl exceeded before the shell could start"))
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
	m.undo = append(m.undo, func() { store.Refund(request) })
	return nil
}
