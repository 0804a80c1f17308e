package monitor

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"imp/internal/config"
	"imp/internal/glome"
	"imp/internal/monitor/record"
	"imp/internal/node"
	"imp/internal/privsep"
)

const (
	verdictDelay = time.Second
	startGrace   = 5 * time.Second // for the audit record, after a code at the last moment
	maxAction    = 2048            // it must be read by a person, and fit in the record
)

var errLapsed = errors.New("approval: it lapsed before the command could start")

// seekApproval returns nil only if the holder of the site's key has approved
// action on this host, just now. A challenge gets one answer.
func (m *monitor) seekApproval(c config.Approval, action string) error {
	if len(action) > maxAction {
		return fmt.Errorf("approval: the variables to approve exceed the limit of %d bytes", maxAction)
	}
	key, err := glome.ParsePublicKey(c.PublicKey)
	if err != nil {
		return fmt.Errorf("approval.public-key: %w", err)
	}
	message := glome.Message{HostIDType: c.HostIDType, HostID: cmp.Or(c.HostID, node.Name()), Action: action}
	challenge, err := glome.NewChallenge(key, message, glome.Options{KeyIndex: c.KeyIndex, TagPrefix: 3})
	if err != nil {
		return fmt.Errorf("approval: %w", err)
	}
	result := &record.Approval{Challenge: challenge.String(), Outcome: "cancelled"}
	m.record.Approval = result
	shown := result.Challenge
	if c.URLPrefix != "" {
		shown = strings.TrimSuffix(c.URLPrefix, "/") + "/" + shown
	}
	m.due = privsep.Answer
	m.send(privsep.Message{Kind: privsep.Challenge, Text: shown})

	deadline := time.Now().Add(c.Timeout)
	m.holdsUntil(m.configured.Add(c.Timeout+decisionLife), errStale)
	m.holdsUntil(deadline.Add(verdictDelay+startGrace), errLapsed)
	answer, err := m.awaitMessage(deadline)
	// The owner can stop us past the deadline, so the clock is read again.
	if errors.Is(err, errDeadline) || err == nil && time.Now().After(deadline) {
		result.Outcome = "late"
		return fmt.Errorf("approval: no code within %v", c.Timeout)
	}
	if err != nil {
		return err
	}
	if err := m.awaitTime(verdictDelay); err != nil {
		return err
	}
	err = challenge.Check(answer.Text, c.MinCodeLength)
	words := map[error]string{nil: "approved", glome.ErrEmpty: "empty", glome.ErrShort: "short", glome.ErrWrong: "wrong"}
	result.Outcome = words[err]
	if err != nil {
		return fmt.Errorf("approval: %w", err)
	}
	return nil
}
