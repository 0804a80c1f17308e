package record

import (
	"cmp"
	"encoding/json"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/envelope"
	"imp/internal/safetext"
)

// Caps on what a caller or a signer chooses, in bytes but for maxArgs.
const (
	maxArgs    = 64
	maxArgText = 2048 // for all arguments together
	maxText    = 1024
)

// SetProgram records what is to run, within the caps.
func (r *Record) SetProgram(shell string, args []string) {
	r.Shell, r.Args = safetext.Cut(shell, maxText), nil
	r.Truncated = len(args) > maxArgs
	room := maxArgText
	for _, arg := range args[:min(len(args), maxArgs)] {
		r.Args = append(r.Args, safetext.Cut(arg, room))
		room -= len(arg)
		if room < 0 {
			r.Truncated = true
			break
		}
	}
}

// SetJob records the owner's word on which Flux job this is for, and whose. Other text is left out.
func (r *Record) SetJob(id, user string) {
	if job, ok := ParseJob(id); ok {
		r.Job = strconv.FormatUint(job, 10)
	}
	if uid, err := strconv.ParseUint(user, 10, 32); err == nil {
		r.JobUser = new(uint32(uid))
	}
}

// SetProof records who signed what.
func (r *Record) SetProof(p *envelope.Proof) {
	r.ClaimedUser = nil
	r.User, r.Digest, r.Signed, r.Credential = &p.UserID, p.Digest.String(), p.Signed, p.Credential
}

// SetClaims records the claims, within the caps.
func (r *Record) SetClaims(c envelope.Claims) {
	for _, text := range []**string{&c.Shell, &c.UUID} {
		if *text != nil {
			*text = new(safetext.Cut(**text, maxText))
		}
	}
	r.Claims = c
}

// SetReason records why the launch was refused or cut short, within the caps.
func (r *Record) SetReason(reason string) { r.Reason = safetext.Cut(reason, maxText) }

// SetFault records whose fault a refusal is. If it is not known to be either's, it may be one user's.
func (r *Record) SetFault(ofJob, ofNode bool) {
	r.Fault, r.OneUser = NodeFault, !ofJob && !ofNode
	if ofJob {
		r.Fault = JobFault
	}
}

// SetEndSignal records a signal that asks for the job's end, if it is the first.
func (r *Record) SetEndSignal(signal unix.Signal) { r.EndSignal = cmp.Or(r.EndSignal, int(signal)) }

// SetEnd records how the job ended, and what it used.
func (r *Record) SetEnd(status unix.WaitStatus, runtime time.Duration, used *unix.Rusage) {
	if status.Signaled() {
		r.Signal = int(status.Signal())
	} else {
		r.Exit = new(status.ExitStatus())
	}
	r.Runtime = runtime.Round(time.Microsecond).Seconds()
	r.Usage = &Usage{
		UserSeconds:   float64(used.Utime.Nano()) / 1e9,
		SystemSeconds: float64(used.Stime.Nano()) / 1e9,
		MaxRSSKiB:     int64(used.Maxrss),
	}
}

// line returns r as JSON and a newline, with nothing in it that a terminal would act on.
func (r *Record) line() []byte {
	text, err := json.Marshal(r)
	if err != nil {
		panic(err) // only a year beyond 9999 could do it, and no source of ours has one
	}
	return safetext.JSONLine(text)
}
