package trail

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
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
		return addAll(&f.Outcomes, text, parseOutcome)
	case "host":
		hosts, err := ParseHostlist(text)
		f.Hosts = append(f.Hosts, hosts...)
		return err
	case "command":
		return addAll(&f.Commands, text, parseCommand)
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

func parseOutcome(name string) (Outcome, error) {
	if !slices.Contains(outcomes, Outcome(name)) {
		return "", errors.New("not ok, failed, killed, refused or unfinished")
	}
	return Outcome(name), nil
}

func parseCommand(name string) (string, error) {
	if name != "exec" && name != "run" {
		return "", errors.New("not exec or run")
	}
	return name, nil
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

// concerns applies the fields that all records of a launch have alike.
func (f *Filter) concerns(o *scan.Outline) bool {
	if len(f.Jobs) > 0 {
		if job, has := o.Job(); !has || !slices.Contains(f.Jobs, job) {
			return false
		}
	}
	return admitsUID(f.Users, o.User) && admitsUID(f.Owners, o.Owner) &&
		admitsUID(f.For, o.User, o.Owner, o.JobUser, o.ClaimedUser) &&
		(len(f.Commands) == 0 || slices.Contains(f.Commands, string(o.Command))) &&
		f.admitsID(o.ID) && (len(f.Hosts) == 0 || f.Hosts.Has(o.Host))
}

func (f *Filter) admitsID(id []byte) bool {
	return len(f.IDs) == 0 || slices.ContainsFunc(f.IDs, func(start string) bool { return len(start) <= len(id) && start == string(id[:len(start)]) })
}

func admitsUID(list []uint32, uids ...int64) bool {
	for _, uid := range uids {
		if uid != scan.None && slices.Contains(list, uint32(uid)) {
			return true
		}
	}
	return len(list) == 0
}

// HasTime reports whether the filter selects by time.
func (f *Filter) HasTime() bool { return !f.Since.IsZero() || !f.Until.IsZero() }

func (f *Filter) isZero() bool { return reflect.ValueOf(*f).IsZero() }

// forever is when an unfinished launch ends.
var forever = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// span returns the times between which a launch may have been running, from the
// time of its first record and from its last record, which may be the same.
func span(first time.Time, last *scan.Outline) (from, to time.Time) {
	if last.Event != record.End {
		return first, forever
	}
	runtime := seconds(last.Runtime)
	switch began := last.Time.Add(-runtime); {
	case first.Equal(last.Time): // its start is gone
		return began, last.Time
	case first.After(last.Time) || first.Sub(began) > time.Second: // the clock was stepped back, at a moment that nobody knows
		return began, first.Add(runtime)
	}
	return first, last.Time
}

// admitsTime judges a launch as span does.
func (f *Filter) admitsTime(first time.Time, last *scan.Outline) bool {
	from, to := first, first
	if f.Running {
		from, to = span(first, last)
	}
	return !(f.Running && last.Event == record.Refuse) && (f.Since.IsZero() || !to.Before(f.Since)) && (f.Until.IsZero() || from.Before(f.Until))
}

func (f *Filter) admitsOutcome(last *scan.Outline) bool {
	return len(f.Outcomes) == 0 || slices.Contains(f.Outcomes, outcomeOf(last))
}

func (f *Filter) selects(l *Launch) bool {
	return f.concerns(l.first()) && f.admitsTime(l.first().Time, l.last()) && f.admitsOutcome(l.last()) && (!f.Replayed || l.Replayed())
}

func seconds(s float64) time.Duration {
	return time.Duration(math.Round(max(0, min(s, 1e9)) * float64(time.Second)))
}
