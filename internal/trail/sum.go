package trail

import (
	"cmp"
	"fmt"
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

func (o Order) column() string {
	return map[Order]string{ByCPU: "cpu_seconds", ByMemory: "peak_memory_bytes", ByRuntime: "runtime"}[o]
}

func (o Order) sql() string {
	if o == ByTime {
		return "+time, arrival" // the plus keeps SQLite from reading all of an index for its order
	}
	return o.column() + " DESC, time, arrival"
}

// A Grouping is the field by which launches are added up, or empty.
type Grouping string

// Groupings lists them all. Each goes into SQL as it is.
var Groupings = []Grouping{"user", "job", "host", "reason", "cause", "outcome"}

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

// sql adds up the launches that meet a condition, in order. Among equals, n2 comes before n10.
func (g Grouping) sql(where string, order Order) string {
	key := cmp.Or(map[Grouping]string{"host": "nullif(host, '')", "cause": causeSQL}[g], "+"+string(g))
	counts := listOf(Outcomes, func(o Outcome) string { return "sum(outcome = " + quoted(o) + ")" })
	return fmt.Sprintf(`SELECT %s AS key, count(*), round(total(cpu_seconds), 6) AS cpu_seconds,
		coalesce(max(peak_memory_bytes), 0) AS peak_memory_bytes, 
		round(max(0, min(total(runtime), 1e18)), 6) AS runtime, %s
		FROM launch WHERE %s GROUP BY key ORDER BY %s DESC, length(key), key`,
		key, counts, where, cmp.Or(order.column(), "key NOT NULL"))
}

// sums visits the rows of that query, once they are all in a table. So it holds no store while visit waits.
func (b *ledger) sums(by Grouping, query string, visit func(*Sum) error) error {
	b.exec("CREATE TEMP TABLE sums AS " + query)
	s := Sum{By: by, Outcomes: map[Outcome]int64{}}
	counts := make([]int64, len(Outcomes))
	columns := []any{&s.Key, &s.Launches, &s.CPUSeconds, &s.PeakBytes, &s.Runtime}
	for i := range counts {
		columns = append(columns, &counts[i])
	}
	for range b.each("SELECT * FROM sums ORDER BY rowid", nil, columns...) {
		for i, outcome := range Outcomes {
			s.Outcomes[outcome] = counts[i]
		}
		if err := visit(&s); err != nil {
			return err
		}
	}
	return b.err
}
