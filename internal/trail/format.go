package trail

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/safetext"
)

// A Format writes one launch as one line.
type Format func(io.Writer, *Launch) error

// A summary is a line of --json. Like a record, it only ever gains fields.
type summary struct {
	ID       string            `json:"id"`
	Time     string            `json:"time"`
	Host     string            `json:"host"`
	Owner    uint32            `json:"owner"`
	User     *uint32           `json:"user,omitempty"`
	Command  string            `json:"command"`
	Name     string            `json:"name,omitempty"`
	Outcome  Outcome           `json:"outcome"`
	Exit     *int              `json:"exit,omitempty"`
	Signal   int               `json:"signal,omitempty"`
	Runtime  float64           `json:"runtime,omitempty"`
	Reason   string            `json:"reason,omitempty"`
	Runs     int64             `json:"runs,omitempty"`
	Replayed bool              `json:"replayed"`
	Verdict  Verdict           `json:"verdict,omitempty"`
	Fault    string            `json:"fault,omitempty"`
	Records  []json.RawMessage `json:"records"`
}

// JSON is the Format for programs.
func JSON(w io.Writer, l *Launch) error {
	first, last := l.first(), l.last()
	s := summary{
		ID: first.ID, Time: first.Time.UTC().Format(time.RFC3339Nano), Host: first.Host,
		Owner: first.Owner, User: first.User, Command: first.Command, Name: first.Name,
		Outcome: l.Outcome(), Exit: last.Exit, Signal: last.Signal, Runtime: last.Runtime, Reason: last.Reason,
		Runs: l.Runs, Replayed: l.Replayed(), Verdict: l.Verdict, Fault: l.Fault,
	}
	for _, e := range l.Records {
		s.Records = append(s.Records, e.Raw)
	}
	line, err := json.Marshal(s)
	if err == nil {
		_, err = w.Write(safetext.JSONLine(line))
	}
	return err
}

// Table returns the Format for people. Its columns are fixed, since later rows
// are unknown; the heading comes with the first row. nameOf gives "" for a uid
// that has no name.
func Table(zone *time.Location, nameOf func(uid uint32) string) Format {
	names := map[uint32]string{}
	who := func(uid *uint32) string {
		if uid == nil {
			return "-"
		}
		if len(names) >= 10_000 {
			clear(names)
		}
		if names[*uid] == "" {
			names[*uid] = cmp.Or(nameOf(*uid), fmt.Sprint(*uid))
		}
		return word(names[*uid])
	}
	const columns = "%-19s  %-8.8s  %-8s  %-8s  %-10s  %9s  %-8s  %s\n"
	heading := fmt.Sprintf(columns, "TIME", "ID", "OWNER", "USER", "OUTCOME", "RUNTIME", "FLAGS", "COMMAND")
	return func(w io.Writer, l *Launch) error {
		first := l.first()
		_, err := fmt.Fprintf(w, "%s"+columns, heading, first.Time.In(zone).Format("2006-01-02T15:04:05"), word(first.ID),
			who(&first.Owner), who(first.User), outcomeCell(l), runtimeCell(l.last()), flagsCell(l), commandCell(l))
		heading = ""
		return err
	}
}

// word quotes s unless it can only be read as one plain word.
func word(s string) string {
	if s == "" || strings.ContainsAny(s, ` "#\`) || safetext.Line(s) != s {
		return strconv.Quote(s)
	}
	return s
}

func outcomeCell(l *Launch) string {
	switch last, outcome := l.last(), l.Outcome(); {
	case outcome == Killed:
		return fmt.Sprintf("killed:%d", last.Signal)
	case outcome == Failed && last.Exit != nil:
		return fmt.Sprintf("failed:%d", *last.Exit)
	default:
		return string(outcome)
	}
}

func runtimeCell(last *record.Record) string {
	switch {
	case last.Event != record.End:
		return "-"
	case last.Runtime < 60:
		return fmt.Sprintf("%.3fs", last.Runtime)
	}
	return (time.Duration(min(last.Runtime, 1e9)) * time.Second).String()
}

func flagsCell(l *Launch) string {
	var flags []string
	if l.Replayed() {
		flags = append(flags, fmt.Sprintf("replay:%d", l.Runs))
	}
	if l.Verdict != "" {
		flags = append(flags, string(l.Verdict))
	}
	return cmp.Or(strings.Join(flags, ","), "-")
}

func commandCell(l *Launch) string {
	first := l.first()
	words := []string{word(first.Command)}
	if target := cmp.Or(first.Name, first.Shell); target != "" {
		words = append(words, word(target))
	}
	for _, arg := range first.Args {
		words = append(words, word(arg))
	}
	if first.Truncated {
		words = append(words, "...")
	}
	for _, remark := range []string{l.Fault, l.last().Reason} {
		if remark != "" {
			words = append(words, "#", safetext.Line(remark))
		}
	}
	return strings.Join(words, " ")
}
