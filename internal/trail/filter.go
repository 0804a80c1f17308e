package trail

import (
	"errors"
	"math"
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
	case "since":
		f.Since, err = ParseTime(text, now)
		return err
	case "until":
		f.Until, err = ParseTime(text, now)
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
	if !slices.Contains([]Outcome{OK, Failed, Killed, Refused, Unfinished}, Outcome(name)) {
		return "", errors.New("not ok, failed, killed, refused or unfinished")
	}
	return Outcome(name), nil
}

// parseID also takes the id of a delivery, which ends in its event.
func parseID(text string) (string, error) {
	id := strings.ToLower(text)
	for _, event := range []record.Event{record.Start, record.End, record.Refuse} {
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
		(len(f.IDs) == 0 || slices.ContainsFunc(f.IDs, func(id string) bool { return len(id) <= len(o.ID) && id == string(o.ID[:len(id)]) })) &&
		(len(f.Hosts) == 0 || f.Hosts.Has(o.Host))
}

func admitsUID(list []uint32, uids ...int64) bool {
	for _, uid := range uids {
		if uid != scan.None && slices.Contains(list, uint32(uid)) {
			return true
		}
	}
	return len(list) == 0
}

// admitsTime judges a launch by its first record. With Running, excludes has the rest to say.
func (f *Filter) admitsTime(first *scan.Outline) bool {
	began := first.Time
	if f.Running && first.Event == record.End { // its start is gone
		began = began.Add(-seconds(first.Runtime))
	}
	return (f.Running || f.Since.IsZero() || !began.Before(f.Since)) && (f.Until.IsZero() || began.Before(f.Until))
}

// excludes reports whether the record shows that its launch was not running when it should be.
func (f *Filter) excludes(o *scan.Outline) bool {
	return f.Running && (o.Event == record.Refuse || o.Event == record.End && o.Time.Before(f.Since))
}

func (f *Filter) admitsOutcome(l *Launch) bool {
	return (len(f.Outcomes) == 0 || slices.Contains(f.Outcomes, l.Outcome())) && (!f.Replayed || l.Replayed())
}

func seconds(s float64) time.Duration {
	return time.Duration(math.Round(max(0, min(s, 1e9)) * float64(time.Second)))
}
