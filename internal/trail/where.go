package trail

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"imp/internal/trail/proc"
)

// everything is the condition of a zero Filter.
const everything = "1"

// where is the filter as a condition on the table launch. Nothing else selects a launch.
func (f *Filter) where() string {
	// SQLite has no statistics. So the lists come narrowest first, and a plus keeps it from the indexes of the others.
	var terms []string
	add := func(term, list string) {
		if list != "" && len(terms) > 0 {
			term = "+(" + term + ")"
		}
		if list != "" {
			terms = append(terms, strings.ReplaceAll(term, "?", list))
		}
	}
	add("job IN (?)", listOf(f.Jobs, func(job uint64) string { return quoted(decimal(job)) }))
	add("?", startsWithAny(f.IDs))
	few := len(terms) > 0
	add("user IN (?)", listOf(f.Users, decimal))
	add("(user IN (?) OR owner IN (?) OR job_user IN (?) OR claimed_user IN (?))", listOf(f.For, decimal))
	if f.Hosts != nil {
		add("host IN ?", "admitted")
	}
	add("owner IN (?)", listOf(f.Owners, decimal))
	add("command IN (?)", listOf(f.Commands, quoted))
	add("outcome IN (?)", listOf(f.Outcomes, quoted))
	add(causeSQL+" IN (?)", listOf(f.Causes, quoted))
	if f.Replayed {
		terms = append(terms, "outcome != 'refused' AND "+runsSQL+" > 1")
	}
	if when := f.when(); when != "" && few {
		terms = append(terms, "+("+when+")")
	} else if when != "" {
		terms = append(terms, when)
	}
	return cmp.Or(strings.Join(terms, " AND "), everything)
}

// startsWithAny nests by halves, because SQLite limits the depth of a condition.
func startsWithAny(ids []string) string {
	switch half := len(ids) / 2; len(ids) {
	case 0:
		return ""
	case 1:
		return "id BETWEEN " + quoted(ids[0]) + " AND " + quoted(ids[0]+"\U0010ffff")
	default:
		return "(" + startsWithAny(ids[:half]) + " OR " + startsWithAny(ids[half:]) + ")"
	}
}

func (f *Filter) when() string {
	since, last := f.Since, cmp.Or(f.Until, forever).Add(-time.Nanosecond)
	switch {
	case f.Running: // a span is in whole seconds, so the times decide within the first and the last of them
		return fmt.Sprintf(`ran_to >= %d AND NOT (ran_to = %[1]d AND end_time >= '%s' AND end_time < '%s')
			AND ran_from <= %d AND NOT (ran_from = %[4]d AND time > '%s' AND time < '%s')`,
			since.Unix(), stamp(since.Truncate(time.Second)), stamp(since),
			last.Unix(), stamp(last), stamp(last.Truncate(time.Second).Add(time.Second)))
	case f.HasTime():
		return fmt.Sprintf("time BETWEEN '%s' AND '%s'", stamp(since), stamp(last))
	}
	return ""
}

// admitHost fills the table that where asks, because a list of hosts is never expanded.
func (d *database) admitHost(f *Filter, host string) {
	if f.Hosts != nil && f.Hosts.Has([]byte(host)) {
		d.exec(`INSERT OR IGNORE INTO admitted VALUES (?)`, host)
	}
}

// lostBefore reports whether Running leaves out a launch that where selects, because it was lost before Since.
func (f *Filter) lostBefore(p proc.Status, now time.Time) bool {
	return f.Running && p.State == proc.Lost && !f.Since.Before(cmp.Or(p.GoneBy, now))
}
