package trail

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"imp/internal/monitor/record"
)

// A Filter selects the launches that meet all of its fields. A zero field is met by any.
type Filter struct {
	Users, Owners []uint32
	Since, Until  time.Time // of the first record; Until is excluded
	Outcomes      []Outcome
	Replayed      bool
}

// admits applies the fields that a launch's first record settles.
func (f Filter) admits(first *record.Record) bool {
	return (len(f.Users) == 0 || first.User != nil && slices.Contains(f.Users, *first.User)) &&
		(len(f.Owners) == 0 || slices.Contains(f.Owners, first.Owner)) &&
		(f.Since.IsZero() || !first.Time.Before(f.Since)) &&
		(f.Until.IsZero() || first.Time.Before(f.Until))
}

func (f Filter) matches(l *Launch) bool {
	return f.admits(l.first()) &&
		(len(f.Outcomes) == 0 || slices.Contains(f.Outcomes, l.Outcome())) &&
		(!f.Replayed || l.Replayed())
}

// ParseOutcome reads an outcome's name.
func ParseOutcome(name string) (Outcome, error) {
	if !slices.Contains([]Outcome{OK, Failed, Killed, Refused, Unfinished}, Outcome(name)) {
		return "", errors.New("not ok, failed, killed, refused or unfinished")
	}
	return Outcome(name), nil
}

// ParseTime reads "now", an age such as 90m or 7d, or a date with an optional
// time and zone. Without a zone it is in that of now.
func ParseTime(text string, now time.Time) (time.Time, error) {
	if text == "now" {
		return now, nil
	}
	if age, err := time.ParseDuration(text); err == nil && age >= 0 {
		return now.Add(-age), nil
	}
	if number, inDays := strings.CutSuffix(text, "d"); inDays {
		if days, err := strconv.ParseUint(number, 10, 16); err == nil {
			return now.Add(-time.Duration(days) * 24 * time.Hour), nil
		}
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, strings.Replace(text, " ", "T", 1), now.Location()); err == nil && !t.IsZero() {
			return t, nil
		}
	}
	return time.Time{}, errors.New("not a time such as 2026-12-01, 2026-12-01T08:30:00Z or now, nor an age such as 90m or 7d")
}
