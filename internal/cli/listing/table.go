// Package listing prints launches and their sums for `imp-client audit`: as a table for people, or as JSON.
package listing

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/safetext"
	"imp/internal/trail"
	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// A Table is the Format for people. Its heading comes with the first row.
type Table struct {
	Now       time.Time // in the zone to show
	JobPrefix string
	NameOf    func(uid uint32) string // "" for a uid that has no name
	OneJob    bool                    // the listing is of jobs that were asked for
	Order     trail.Order
	grid      // with the terminal's Width

	columns    []column[*trail.Launch]
	sumColumns []column[*trail.Sum]
	flagged    bool // there is a column for flags
	outcomeEnd int  // in the line
	stories    []*story
}

func widthIf(shown bool, width int) int {
	if shown {
		return width
	}
	return 0
}

func (t *Table) begin(w io.Writer, layout trail.Layout) error {
	const commandRoom = len("exec flux-shell")
	usage := t.OneJob || t.Order == trail.ByCPU || t.Order == trail.ByMemory
	hostWidth := widthIf(layout.Hosts, min(max(layout.HostWidth, 4), 32))
	t.columns = fit(&t.grid, []column[*trail.Launch]{
		{"TIME", len(t.timeFormat(t.Now)), 10, t.time},
		{"HOST", hostWidth, 9, func(l *trail.Launch) { t.word(l.First().Host) }},
		{"ID", 8, 3, func(l *trail.Launch) { t.word(l.First().ID[:min(len(l.First().ID), 8)]) }},
		{"OWNER", 8, 1, func(l *trail.Launch) { t.name(l.First().Owner) }},
		{"USER", 8, 11 - widthIf(t.OneJob, 7), t.user},
		{"OUTCOME", len(trail.Unfinished), 30, t.outcome},
		{"RUNTIME", -9, t.rank(trail.ByRuntime, 6), t.runtime},
		{"CPU", widthIf(usage, -9), t.rank(trail.ByCPU, 7), t.cpu},
		{"MEMORY", widthIf(usage, -6), t.rank(trail.ByMemory, 8), t.memory},
		{"FLAGS", 9, 2, func(l *trail.Launch) { t.text(strings.Join(t.flags(l), ",")) }},
		{"JOB", widthIf(layout.Jobs, 12), 5 - widthIf(t.OneJob, 5), func(l *trail.Launch) {
			if job, has := l.First().Job(); has {
				t.job(job)
			}
		}},
	}, commandRoom)
	t.flagged = slices.ContainsFunc(t.columns, func(c column[*trail.Launch]) bool { return c.name == "FLAGS" })
	return heading(&t.grid, w, t.columns, "COMMAND")
}

// rank keeps the column by which the rows are sorted.
func (t *Table) rank(order trail.Order, usual int) int { return usual + widthIf(t.Order == order, 12) }

// Launch writes a row. On a terminal, the command gives way to the remarks.
func (t *Table) Launch(w io.Writer, l *trail.Launch, layout trail.Layout) error {
	if t.columns == nil {
		if err := t.begin(w, layout); err != nil {
			return err
		}
	}
	if t.OneJob {
		t.addToStory(l)
	}
	cells(&t.grid, t.columns, l)
	from, remark := len(t.line), t.remarks(l)
	t.command(l.First())
	switch {
	case t.Width == 0:
	case remark == "":
		t.cut(from, t.Width)
	case placesOf(string(t.line[:from])+remark) <= t.Width:
		t.cut(from, t.Width-placesOf(" "+remark))
	case l.Outcome() == trail.Refused: // nothing ran, so the cells after the outcome give way too
		t.line = t.line[:t.outcomeEnd]
	default:
		t.cut(from, t.Width)
		if err := t.finish(w, ""); err != nil {
			return err
		}
		t.text(indent)
	}
	if remark != "" && !bytes.HasSuffix(t.line, []byte(" ")) {
		t.text(" ")
	}
	return t.finish(w, remark)
}

// Sum writes a row. A reason comes last, because it is long.
func (t *Table) Sum(w io.Writer, s *trail.Sum) error {
	if t.sumColumns == nil {
		count := func(outcome trail.Outcome, rank int) column[*trail.Sum] {
			write := func(s *trail.Sum) { t.number(s.Outcomes[outcome]) }
			return column[*trail.Sum]{strings.ToUpper(string(outcome)), -max(len(outcome), 6), rank, write}
		}
		isReason := s.By == "reason"
		t.sumColumns = fit(&t.grid, []column[*trail.Sum]{
			{strings.ToUpper(string(s.By)), widthIf(!isReason, 12), 30, t.key},
			{"LAUNCHES", -8, 25, func(s *trail.Sum) { t.number(s.Launches) }},
			{"CPU", -10, t.rank(trail.ByCPU, 8-widthIf(isReason, 8)), func(s *trail.Sum) { t.duration(s.CPUSeconds) }},
			{"MEMORY", -6, t.rank(trail.ByMemory, 7-widthIf(isReason, 7)), func(s *trail.Sum) { t.size(s.PeakBytes) }},
			{"RUNTIME", -10, t.rank(trail.ByRuntime, 1), func(s *trail.Sum) { t.duration(s.Runtime) }},
			count(trail.OK, 3), count(trail.Failed, 4), count(trail.Killed, 5),
			count(trail.Refused, 6), count(trail.Unfinished, 2),
		}, widthIf(isReason, 60))
		if err := heading(&t.grid, w, t.sumColumns, "REASON"[:widthIf(isReason, len("REASON"))]); err != nil {
			return err
		}
	}
	if cells(&t.grid, t.sumColumns, s); s.By != "reason" {
		return t.finish(w, "")
	}
	return t.finish(w, safetext.Line(*cmp.Or(s.Key, new("-"))))
}

// timeFormat leaves out the year on a small terminal; or, as ls does, the time of a day long ago.
func (t *Table) timeFormat(when time.Time) string {
	switch {
	case t.Width == 0 || t.Width >= 120:
		return "2006-01-02T15:04:05"
	case t.Now.Sub(when).Abs() > 300*24*time.Hour:
		return time.DateOnly
	}
	return "01-02 15:04:05"
}

func (t *Table) time(l *trail.Launch) {
	began := l.First().Time
	t.line = began.In(t.Now.Location()).AppendFormat(t.line, t.timeFormat(began))
}

func (t *Table) key(s *trail.Sum) {
	if s.Key == nil {
		return
	}
	switch number, _ := strconv.ParseUint(*s.Key, 10, 64); s.By { // which is 0 for a word
	case "user":
		t.name(uint32(number))
	case "job":
		t.job(number)
	default:
		t.word(*s.Key)
	}
}

func (t *Table) job(id uint64) { t.line = appendF58(append(t.line, t.JobPrefix...), id) }

func (t *Table) name(uid uint32) {
	if name := t.NameOf(uid); name != "" {
		t.word(name)
	} else {
		t.number(int64(uid))
	}
}

func (t *Table) user(l *trail.Launch) {
	if first := l.First(); first.User != nil {
		t.name(*first.User)
	} else if first.ClaimedUser != nil {
		t.name(*first.ClaimedUser)
		t.text("?")
	}
}

func (t *Table) outcome(l *trail.Launch) {
	last, outcome := l.Last(), l.Outcome()
	t.text(string(outcome))
	if outcome == trail.Killed {
		t.text(":")
		t.number(last.Signal)
	} else if outcome == trail.Failed && last.Exit != nil {
		t.text(":")
		t.number(*last.Exit)
	}
	t.outcomeEnd = len(t.line)
}

func (t *Table) runtime(l *trail.Launch) {
	if l.Process.State == proc.Running {
		t.duration(l.Process.Elapsed.Seconds())
	} else if l.Last().Event == record.End {
		t.duration(l.Last().Runtime)
	}
}

func (t *Table) cpu(l *trail.Launch) {
	if l.Last().Event == record.End {
		t.duration(l.Last().CPUSeconds())
	}
}

func (t *Table) memory(l *trail.Launch) { t.size(l.Last().PeakBytes()) }

func (t *Table) duration(s float64) {
	switch {
	case s < 60:
		t.line = append(strconv.AppendFloat(t.line, s, 'f', 3, 64), 's')
	case s < 100*3600:
		t.text((time.Duration(s) * time.Second).String())
	default:
		t.line = append(strconv.AppendFloat(t.line, s/3600, 'f', 0, 64), 'h')
	}
}

func (t *Table) size(bytes int64) {
	size, unit := float64(bytes)/1024, 0
	for ; size >= 999.95; size /= 1024 {
		unit++
	}
	if bytes > 0 {
		t.line = append(strconv.AppendFloat(t.line, size, 'f', 1, 64), "KMGTPE"[unit])
	}
}

func (t *Table) flags(l *trail.Launch) (flags []string) {
	first := l.First()
	if first.User == nil && first.ClaimedUser != nil && t.flagged {
		flags = append(flags, "unproven")
	}
	if first.JobUser != nil && t.flagged {
		from := len(t.line)
		t.name(*first.JobUser)
		flags, t.line = append(flags, "for:"+string(t.line[from:])), t.line[:from]
	}
	if trail.IsTrial(first) {
		flags = append(flags, "trial")
	}
	if l.Replayed() {
		flags = append(flags, fmt.Sprint("replay:", l.Runs))
	}
	if kills := l.Last().Cgroup.OOMKills; kills > 0 && t.flagged {
		flags = append(flags, fmt.Sprint("oom:", kills))
	}
	if l.Stuck() != nil && t.flagged {
		flags = append(flags, "stuck")
	}
	if l.Verdict != "" {
		flags = append(flags, string(l.Verdict))
	}
	return flags
}

func (t *Table) command(first *scan.Outline) {
	t.word(first.Command)
	target, args := first.Name, first.Args
	if len(target) == 0 {
		target = first.Shell
	}
	if t.narrow {
		target = target[strings.LastIndexByte(target, '/')+1:]
		if _, has := first.Job(); has && len(args) == 1 { // Flux gives its shell the job id alone
			args = nil
		}
	}
	if len(target) > 0 {
		t.text(" ")
		t.word(target)
	}
	for _, arg := range args {
		t.text(" ")
		t.word(arg)
	}
	if first.Truncated {
		t.text(" ...")
	}
}
