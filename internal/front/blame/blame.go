// Package blame settles refusals that can be either the job's fault or the node's.
package blame

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"imp/internal/envelope"
)

// slack covers the way from a signature to its submission, and from a job's last event to its IMP.
const slack = 10 * time.Second

// A Lapse is this node's finding that a J is no longer valid.
type Lapse struct {
	Last      time.Time // the last second in which it was
	Began     time.Time // when the IMP started, by this node's clock
	ByWaiting bool      // it is max-ttl that has passed, not a time that the signer chose
}

// Check returns nil if the job's eventlog bears the finding out. The times there
// are by the clock of Flux's leader.
func (l Lapse) Check(eventlog []byte) error {
	submitted, latest := span(eventlog)
	ahead := l.Began.Sub(latest)
	switch {
	case latest.IsZero():
		return errors.New("this node's clock could not be compared with Flux's: the job's eventlog is empty")
	case l.ByWaiting && submitted.After(l.Last.Add(slack)):
		return errors.New("the job did not wait: J was too old when it was submitted, so the signer's clock is behind or this node's is ahead")
	case latest.After(l.Last), ahead <= slack:
		return nil
	}
	return fmt.Errorf("by Flux's clock J is still valid, and this node's is %v ahead of that", ahead.Round(time.Second))
}

// span returns the times of the first and the last event (RFC 18).
func span(eventlog []byte) (first, last time.Time) {
	for line := range bytes.Lines(eventlog) {
		var event struct {
			Timestamp float64 `json:"timestamp"`
		}
		if json.Unmarshal(line, &event) != nil || event.Timestamp <= 0 {
			continue // such as a warning
		}
		if last = time.UnixMilli(int64(event.Timestamp * 1000)); first.IsZero() {
			first = last
		}
	}
	return first, last
}

// ChoosesShell reports whether the jobspec in j asks Flux for that shell, in place of the site's.
func ChoosesShell(j *envelope.Envelope, shell string) bool {
	value, ok := envelope.DecodeStrict(j.Base64)
	for _, key := range []string{"attributes", "system", "exec", "job_shell"} {
		var object map[string]json.RawMessage // a struct would match keys in any case
		ok = ok && json.Unmarshal(value, &object) == nil
		value = object[key]
	}
	var chosen *string
	return ok && json.Unmarshal(value, &chosen) == nil && chosen != nil && *chosen == shell
}
