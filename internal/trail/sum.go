package trail

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// An Order is that of a listing. All but ByTime put the largest first.
type Order string

// The orders.
const (
	ByTime    Order = ""
	ByCPU     Order = "cpu"
	ByMemory  Order = "memory"
	ByRuntime Order = "runtime"
)

// Set reads an order as a person typed it.
func (o *Order) Set(text string) error {
	if *o = Order(text); o.column() == "" {
		return errors.New("not cpu, memory or runtime")
	}
	return nil
}

func (o Order) column() string {
	return map[Order]string{ByCPU: "cpu_seconds", ByMemory: "peak_memory_bytes", ByRuntime: "runtime"}[o]
}

// weight is the record's value of that column, or nil.
func (o Order) weight(r *scan.Outline) any {
	switch {
	case o == ByTime || r.Event != record.End:
		return nil
	case o == ByCPU:
		return r.CPUSeconds
	case o == ByMemory:
		return r.PeakBytes
	}
	return r.Runtime
}

// A Grouping is the field by which launches are added up, or empty.
type Grouping string

// Set reads a grouping as a person typed it.
func (g *Grouping) Set(text string) error {
	if *g = Grouping(text); !slices.Contains([]string{"user", "job", "host", "reason"}, text) {
		return errors.New("not user, job, host or reason")
	}
	return nil
}

// key is nil for a launch that lacks the field.
func (g Grouping) key(l *Launch) any {
	switch g {
	case "user":
		return number(l.first().User)
	case "host":
		return text(l.first().Host)
	case "job":
		job, has := l.first().Job()
		return nullUnless(has, strconv.FormatUint(job, 10))
	}
	return text(l.last().Reason)
}

// A Sum is the launches that have one key. Like a record, its JSON only ever gains fields.
type Sum struct {
	By         Grouping          `json:"-"`
	Key        *string           `json:"-"` // nil for those that lack the field; a uid is in decimal
	Launches   int64             `json:"launches"`
	CPUSeconds float64           `json:"cpu_seconds"`
	PeakBytes  int64             `json:"peak_memory_bytes"` // of the largest
	Runtime    float64           `json:"runtime"`
	Outcomes   map[Outcome]int64 `json:"outcomes"`
}

// A tally adds up launches, in a nameless database as a ledger does.
type tally struct {
	*database
	by   Grouping
	rows inserter
}

func openTally(by Grouping) (*tally, error) {
	db, err := openScratch(`PRAGMA cache_size = -2000; CREATE TABLE launches (key, outcome, cpu, peak, seconds);`)
	return &tally{database: db, by: by, rows: inserter{db: db, table: "launches"}}, err
}

func (t *tally) add(l *Launch) error {
	last := l.last()
	return t.rows.add(len(last.Reason), t.by.key(l), string(l.Outcome()), last.CPUSeconds, last.PeakBytes, max(0, min(last.Runtime, 1e12)))
}

// sums visits them in order. Among equals, n2 comes before n10.
func (t *tally) sums(order Order, visit func(*Sum) error) error {
	if err := t.rows.flush(); err != nil {
		return err
	}
	s := Sum{By: t.by, Outcomes: map[Outcome]int64{}}
	counts := make([]int64, len(outcomes))
	columns := []any{&s.Key, &s.Launches, &s.CPUSeconds, &s.PeakBytes, &s.Runtime}
	for i := range counts {
		columns = append(columns, &counts[i])
	}
	query := fmt.Sprintf(`
		SELECT key, count(*), round(total(cpu), 6) AS cpu_seconds, max(peak) AS peak_memory_bytes, round(total(seconds), 6) AS runtime, %s
		FROM launches GROUP BY key ORDER BY %s DESC, length(key), key`, listOf("sum(outcome = '%s')", outcomes), cmp.Or(order.column(), "key NOT NULL"))
	return t.each(query, nil, columns, func() error {
		for i, outcome := range outcomes {
			s.Outcomes[outcome] = counts[i]
		}
		return visit(&s)
	})
}
