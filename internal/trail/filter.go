package trail

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"imp/internal/cli"
)

// A Filter selects the launches that meet all of its fields. A zero field is met
// by any, and a list by any of its members.
type Filter struct {
	Users, Owners []uint32
	For           []uint32 // the user, the owner, the job's user or the claimed user
	Jobs          []uint64
	IDs           []string // how the id starts
	Hosts         Hostlist
	Commands      []string
	Since, Until  time.Time // of the first record; Until is excluded
	Running       bool      // Since and Until are instead of any moment at which it ran
	Outcomes      []Outcome
	Causes        []Cause
	Replayed      bool
}

// Set reads a filter as a person typed it. Lists have commas, and add up.
func (f *Filter) Set(name, text string, now time.Time) (err error) {
	switch name {
	case "user":
		return addAll(&f.Users, text, cli.ParseUID)
	case "owner":
		return addAll(&f.Owners, text, cli.ParseUID)
	case "for":
		return addAll(&f.For, text, cli.ParseUID)
	case "job":
		return addAll(&f.Jobs, text, ParseJob)
	case "id":
		return addAll(&f.IDs, text, parseID)
	case "outcome":
		return addAll(&f.Outcomes, text, oneOf(outcomes...))
	case "cause":
		return addAll(&f.Causes, text, oneOf(Timeout, Cancel, OutOfMemory))
	case "host":
		hosts, err := ParseHostlist(text)
		f.Hosts = append(f.Hosts, hosts...)
		return err
	case "command":
		return addAll(&f.Commands, text, oneOf("exec", "run"))
	case "since":
		f.Since, _, err = ParseTime(text, now)
		return err
	case "until":
		_, f.Until, err = ParseTime(text, now)
		return err
	}
	return errors.New("no such filter")
}

// Finish follows the last Set. It reports whether the times leave any moment to select.
func (f *Filter) Finish(now time.Time) bool {
	if f.Running && f.Since.IsZero() && f.Until.IsZero() {
		f.Since = now
	}
	if f.Running && f.Since.Equal(f.Until) { // that one moment
		f.Until = f.Until.Add(time.Nanosecond)
	}
	return f.Until.IsZero() || f.Since.Before(f.Until)
}

func addAll[T any](list *[]T, text string, parse func(string) (T, error)) error {
	for item := range strings.SplitSeq(text, ",") {
		value, err := parse(strings.TrimSpace(item))
		if err != nil {
			return err
		}
		*list = append(*list, value)
	}
	return nil
}

func oneOf[T ~string](words ...T) func(string) (T, error) {
	return func(text string) (T, error) {
		if last := len(words) - 1; !slices.Contains(words, T(text)) {
			others := listOf(words[:last], func(word T) string { return string(word) })
			return "", fmt.Errorf("not %s or %s", others, words[last])
		}
		return T(text), nil
	}
}

// parseID also takes the id of a delivery, which ends in its event.
func parseID(text string) (string, error) {
	id := strings.ToLower(text)
	for event := range stepOf {
		id = strings.TrimSuffix(id, "-"+string(event))
	}
	if id == "" || len(id) > 32 || strings.Trim(id, "0123456789abcdef") != "" {
		return "", errors.New("not the hex digits of a launch's id (a Flux job id goes after --job)")
	}
	return id, nil
}

// HasTime reports whether the filter selects by time.
func (f *Filter) HasTime() bool { return !f.Since.IsZero() || !f.Until.IsZero() }
