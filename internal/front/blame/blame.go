// Package blame settles refusals that can be either the job's fault or the node's.
package blame

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"imp/internal/envelope"
	"imp/internal/front/rawjson"
)

// slack covers the way from Flux's first event for a job's shells to the start of its IMP.
const slack = 10 * time.Second

// Clocks are two readings of nearly one moment.
type Clocks struct {
	Leader time.Time // when Flux began to start the job's shells
	Node   time.Time // when the IMP started
}

// CheckAhead is for a J that this node finds too old. last is the last second in which
// it was valid. It returns nil if that finding is right, whenever the J was submitted.
func (c Clocks) CheckAhead(last time.Time) error {
	ahead := c.Node.Sub(c.Leader)
	if c.Leader.After(last) || ahead <= slack {
		return nil
	}
	return fmt.Errorf("by Flux's clock J is still valid, and this node's is %v ahead of that", ahead.Round(time.Second))
}

// CheckBehind is for a J that this node finds to come from the future.
// It returns nil if the signer's clock is to blame.
func (c Clocks) CheckBehind() error {
	behind := c.Leader.Sub(c.Node)
	if behind <= slack {
		return nil
	}
	return fmt.Errorf("this node's clock is %v behind Flux's", behind.Round(time.Second))
}

// FirstTime returns the time of an eventlog's first event (RFC 18).
func FirstTime(eventlog []byte) (time.Time, error) {
	for line := range bytes.Lines(eventlog) {
		var event struct {
			Timestamp float64 `json:"timestamp"`
		}
		if json.Unmarshal(line, &event) == nil && event.Timestamp > 0 { // another line may be a warning
			return time.UnixMilli(int64(event.Timestamp * 1000)), nil
		}
	}
	return time.Time{}, errors.New("the job's eventlog is empty")
}

// Rank finds the rank in what `flux getattr rank` printed, which may include warnings.
func Rank(output []byte) (string, error) {
	for line := range bytes.Lines(output) {
		rank := string(bytes.TrimSpace(line))
		if _, err := strconv.ParseUint(rank, 10, 32); err == nil {
			return rank, nil
		}
	}
	return "", fmt.Errorf("flux getattr rank printed no rank: %.200q", output)
}

// ChoosesShell reports whether the jobspec in j asks Flux for that shell, in place of the site's.
func ChoosesShell(j *envelope.Envelope, shell string) bool {
	jobspec, ok := envelope.DecodeStrict(j.Base64)
	if !ok || !json.Valid(jobspec) {
		return false
	}
	value := rawjson.Of(jobspec).Member("attributes").Member("system").Member("exec").Member("job_shell")
	chosen, isString := value.Text()
	return isString && string(chosen) == shell
}
