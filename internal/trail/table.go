package trail

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"imp/internal/monitor/record"
	"imp/internal/safetext"
	"imp/internal/trail/scan"
)

// A Layout says which columns the records that were read call for.
type Layout struct {
	Hosts     bool // there are several
	HostWidth int
	Jobs      bool // one has a job id
}

// A Table is the format for people. Its heading comes with the first row.
type Table struct {
	Zone      *time.Location
	JobPrefix string
	NameOf    func(uid uint32) string // "" for a uid that has no name

	layout Layout // as at the first row
	line   []byte
	cell   int // where in line the current one starts
}

// The widths of the columns. A longer cell pushes the rest of its row along.
const (
	timeWidth    = len("2006-01-02T15:04:05")
	maxHostWidth = 32
	idWidth      = 8
	userWidth    = 8
	outcomeWidth = len(Unfinished)
	runtimeWidth = 9
	flagsWidth   = 9
	jobWidth     = 12
)

// Write is a Format.
func (t *Table) Write(w io.Writer, l *Launch, layout Layout) error {
	heading := t.line == nil
	if t.line, t.cell = t.line[:0], 0; heading {
		t.layout = layout
		t.layout.HostWidth = min(max(layout.HostWidth, len("HOST")), maxHostWidth)
		t.heading()
	}
	first := l.first()
	t.line = first.Time.In(t.Zone).AppendFormat(t.line, time.RFC3339)[:t.cell+timeWidth]
	t.pad(timeWidth)
	if t.layout.Hosts {
		t.word(first.Host)
		t.pad(t.layout.HostWidth)
	}
	t.word(first.ID[:min(len(first.ID), idWidth)])
	t.pad(idWidth)
	t.users(first)
	t.outcome(l)
	t.runtime(l.last())
	t.flags(l)
	if t.layout.Jobs {
		if job, has := first.Job(); has {
			t.text(t.JobPrefix)
			t.line = appendF58(t.line, job)
		}
		t.pad(jobWidth)
	}
	t.command(first)
	t.remarks(l)
	t.text("\n")
	_, err := w.Write(t.line)
	return err
}

func (t *Table) heading() {
	for _, column := range []struct {
		name  string
		width int
		shown bool
	}{
		{"TIME", timeWidth, true}, {"HOST", t.layout.HostWidth, t.layout.Hosts}, {"ID", idWidth, true},
		{"OWNER", userWidth, true}, {"USER", userWidth, true}, {"OUTCOME", outcomeWidth, true},
		{"  RUNTIME", runtimeWidth, true}, {"FLAGS", flagsWidth, true}, {"JOB", jobWidth, t.layout.Jobs},
	} {
		if column.shown {
			t.text(column.name)
			t.pad(column.width)
		}
	}
	t.text("COMMAND\n")
	t.cell = len(t.line)
}

func (t *Table) text(s string)  { t.line = append(t.line, s...) }
func (t *Table) number(n int64) { t.line = strconv.AppendInt(t.line, n, 10) }

// pad ends a cell. An empty one gets a dash.
func (t *Table) pad(width int) {
	if len(t.line) == t.cell {
		t.text("-")
	}
	for range max(width-utf8.RuneCount(t.line[t.cell:]), 0) + 2 {
		t.line = append(t.line, ' ')
	}
	t.cell = len(t.line)
}

// word quotes text unless it can only be read as one plain word.
func (t *Table) word(text []byte) {
	unusual := func(c byte) bool { return c <= '#' || c == '\\' || c > '~' }
	if len(text) > 0 && !slices.ContainsFunc(text, unusual) {
		t.line = append(t.line, text...)
	} else if s := string(text); s == "" || strings.ContainsAny(s, ` "#\`) || safetext.Line(s) != s {
		t.line = strconv.AppendQuote(t.line, s)
	} else {
		t.text(s)
	}
}

func (t *Table) name(uid int64) {
	if name := t.NameOf(uint32(uid)); name != "" {
		t.word([]byte(name))
	} else {
		t.number(uid)
	}
}

func (t *Table) users(first *scan.Outline) {
	t.name(first.Owner)
	t.pad(userWidth)
	if first.User != scan.None {
		t.name(first.User)
	} else if first.ClaimedUser != scan.None {
		t.name(first.ClaimedUser)
		t.text("?")
	}
	t.pad(userWidth)
}

func (t *Table) outcome(l *Launch) {
	last, outcome := l.last(), l.Outcome()
	t.text(string(outcome))
	if outcome == Killed {
		t.text(":")
		t.number(last.Signal)
	} else if outcome == Failed && last.Exit != scan.None {
		t.text(":")
		t.number(last.Exit)
	}
	t.pad(outcomeWidth)
}

func (t *Table) runtime(last *scan.Outline) {
	var space [32]byte
	var cell []byte
	switch {
	case last.Event != record.End:
		cell = append(space[:0], '-')
	case last.Runtime < 60:
		cell = append(strconv.AppendFloat(space[:0], last.Runtime, 'f', 3, 64), 's')
	default:
		cell = append(space[:0], seconds(last.Runtime).Truncate(time.Second).String()...)
	}
	for range runtimeWidth - len(cell) {
		t.line = append(t.line, ' ')
	}
	t.line = append(t.line, cell...)
	t.pad(runtimeWidth)
}

func (t *Table) flags(l *Launch) {
	flag := func(name string) {
		if len(t.line) > t.cell {
			t.text(",")
		}
		t.text(name)
	}
	first := l.first()
	if first.User == scan.None && first.ClaimedUser != scan.None {
		flag("unproven")
	}
	if first.JobUser != scan.None {
		flag("for:")
		t.name(first.JobUser)
	}
	if l.Replayed() {
		flag("replay:")
		t.number(l.Runs)
	}
	if kills := l.last().OOMKills; kills > 0 {
		flag("oom:")
		t.number(kills)
	}
	if l.Verdict != "" {
		flag(string(l.Verdict))
	}
	t.pad(flagsWidth)
}

func (t *Table) command(first *scan.Outline) {
	t.word(first.Command)
	target := first.Name
	if len(target) == 0 {
		target = first.Shell
	}
	if len(target) > 0 {
		t.text(" ")
		t.word(target)
	}
	for _, arg := range first.Args {
		t.text(" ")
		t.word(arg)
	}
	if first.Truncated {
		t.text(" ...")
	}
}

func (t *Table) remarks(l *Launch) {
	last := l.last()
	for _, remark := range [...]string{l.Fault, string(last.Reason), memoryRemark(last)} {
		if remark != "" {
			t.text(" # " + safetext.Line(remark))
		}
	}
}

func memoryRemark(last *scan.Outline) string {
	switch {
	case last.OOMKills <= 0:
		return ""
	case last.PeakBytes <= 0:
		return "out of memory"
	}
	return fmt.Sprintf("out of memory, at a peak of %.0f MiB", float64(last.PeakBytes)/(1<<20))
}
