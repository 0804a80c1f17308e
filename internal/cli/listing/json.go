package listing

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/safetext"
	"imp/internal/trail"
	"imp/internal/trail/proc"
)

// A summary is a line of --json. Like a record, it only ever gains fields.
type summary struct {
	ID          string            `json:"id"`
	Time        string            `json:"time"`
	Host        string            `json:"host"`
	Owner       uint32            `json:"owner"`
	User        *uint32           `json:"user,omitempty"`
	Command     string            `json:"command"`
	Name        string            `json:"name,omitempty"`
	Job         string            `json:"job,omitempty"`
	JobUser     *uint32           `json:"job_user,omitempty"`
	ClaimedUser *uint32           `json:"claimed_user,omitempty"`
	Outcome     trail.Outcome     `json:"outcome"`
	Cause       trail.Cause       `json:"cause,omitempty"`
	Trial       bool              `json:"trial,omitempty"`
	Exit        *int64            `json:"exit,omitempty"`
	Signal      int64             `json:"signal,omitempty"`
	Runtime     float64           `json:"runtime,omitempty"`
	OOMKills    int64             `json:"oom_kills,omitempty"`
	CPUSeconds  float64           `json:"cpu_seconds,omitempty"`
	PeakBytes   int64             `json:"peak_memory_bytes,omitempty"`
	State       proc.State        `json:"state,omitempty"`
	Elapsed     float64           `json:"elapsed,omitempty"`
	PID         int               `json:"pid,omitempty"`
	Stuck       record.Survivors  `json:"stuck,omitempty"`
	Reason      string            `json:"reason,omitempty"`
	Runs        int64             `json:"runs,omitempty"`
	Replayed    bool              `json:"replayed"`
	Verdict     trail.Verdict     `json:"verdict,omitempty"`
	Fault       string            `json:"fault,omitempty"`
	Records     []json.RawMessage `json:"records"`
}

// JSON is the Format for programs.
type JSON struct{}

// Launch writes a line.
func (JSON) Launch(w io.Writer, l *trail.Launch, _ trail.Layout) error {
	first, last := l.First(), l.Last()
	s := summary{
		ID: first.ID, Time: first.Time.UTC().Format(time.RFC3339Nano), Host: first.Host,
		Owner: first.Owner, User: first.User, Command: first.Command, Name: first.Name,
		JobUser: first.JobUser, ClaimedUser: first.ClaimedUser,
		Outcome: l.Outcome(), Exit: last.Exit, Signal: last.Signal, Runtime: last.Runtime,
		OOMKills: last.Cgroup.OOMKills, Reason: last.Reason,
		CPUSeconds: math.Round(last.CPUSeconds()*1e6) / 1e6, PeakBytes: last.PeakBytes(),
		State: l.Process.State, Elapsed: l.Process.Elapsed.Round(time.Millisecond).Seconds(), PID: l.Process.PID,
		Runs: l.Runs, Replayed: l.Replayed(), Verdict: l.Verdict, Fault: l.Fault,
		Job: l.Job(), Cause: trail.CauseOf(last), Trial: trail.IsTrial(first),
	}
	if o := l.Stuck(); o != nil {
		s.Stuck = o.Stuck
	}
	for o := range l.Records() {
		s.Records = append(s.Records, o.Raw)
	}
	line, err := json.Marshal(s)
	if err == nil {
		_, err = w.Write(safetext.JSONLine(line))
	}
	return err
}

// Sum writes a line, which starts with the key under its field's name.
func (JSON) Sum(w io.Writer, s *trail.Sum) error {
	key, keyErr := json.Marshal(s.Key)
	if s.By == "user" && s.Key != nil {
		key = []byte(*s.Key)
	}
	rest, err := json.Marshal(s)
	if err = cmp.Or(keyErr, err); err == nil {
		_, err = w.Write(safetext.JSONLine(fmt.Appendf(nil, `{"%s":%s,%s`, s.By, key, rest[1:])))
	}
	return err
}

// End writes nothing.
func (JSON) End(io.Writer) error { return nil }
