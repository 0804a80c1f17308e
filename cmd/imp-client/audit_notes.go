package main

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"sync"
	"time"

	"imp/internal/cli/listing"
	"imp/internal/hint"
	"imp/internal/node"
	"imp/internal/trail"
)

const journalMatch = "_UID=0 SYSLOG_IDENTIFIER=imp"

// advise says what was saved, or why a listing may lack what its reader is after.
func advise(q trail.Query, totals trail.Totals) {
	f := q.Filter
	if f.Since.After(q.Now) && !f.Running {
		note("note: --since is in the future: " + f.Since.In(q.Now.Location()).Format("2006-01-02T15:04:05"))
	}
	for _, job := range totals.Absent {
		text := "note: there is no record of job " + listing.F58(job)
		if !reflect.DeepEqual(f, trail.Filter{Jobs: f.Jobs}) {
			text += " that passes the other filters"
		}
		note(text)
	}
	if q.Paths == nil && f.Hosts != nil && !f.Hosts.Has([]byte(node.Name())) {
		note(hint.New("note: only this node's trail was read", "for other hosts, name a store with --file").Error())
	}
	if totals.Lost > 0 {
		note(hint.New(fmt.Sprint("note: lost launches left out: ", totals.Lost), "--outcome unfinished").Error())
	}
	if q.Save != "" {
		note(fmt.Sprintf("records read: %d; new in %s: %d", totals.Records, q.Save, totals.Saved))
		return
	}
	if len(f.For)+len(f.Jobs) == 0 && !slices.Contains(f.Outcomes, trail.Refused) && q.SumBy != "reason" {
		return
	}
	refusals := journalMatch + " IMP_EVENT=refuse" + anyOf("IMP_JOB", f.Jobs)
	if len(f.For) > 0 {
		refusals += anyOf("IMP_OWNER", f.For) + " + " + refusals + anyOf("IMP_JOB_USER", f.For)
	}
	const where = "note: refusals for a broken config, a caller outside allowed-users or an unknown"
	if terminalWidth(os.Stderr) == 0 {
		note(where + " command are only in each node's journal: journalctl " + refusals)
		return
	}
	fmt.Fprintf(os.Stderr, "%s\ncommand are only in each node's journal:\n  journalctl %s\n", where, refusals)
}

// anyOf returns the journalctl arguments that match a field with one of values.
func anyOf[T uint32 | uint64](field string, values []T) (args string) {
	for _, value := range values {
		args += fmt.Sprint(" ", field, "=", value)
	}
	return args
}

// A progress is a line on the terminal that counts the records of an import.
type progress struct {
	mu    sync.Mutex
	shown time.Time // zero while the line is empty
}

func (p *progress) show(records int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.shown) > 200*time.Millisecond {
		fmt.Fprintf(os.Stderr, "\rimp-client: records read: %d", records)
		p.shown = time.Now()
	}
}

func (p *progress) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.shown.IsZero() {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
		p.shown = time.Time{}
	}
}
