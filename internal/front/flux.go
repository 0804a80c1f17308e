package front

// Left alone, Flux drains each node of a job whose IMP ends before the job's shells have met, whoever is at
// fault, and no node of a job that has only one. A fatal exception prevents that. So where the culprit is
// known the front raises one, and drains its own node first if that is the culprit. It does both through
// the flux command, with the owner's rights.

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/front/blame"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

const (
	maxReason    = 1024
	fluxPatience = 5 * time.Second // for one command
	termPatience = 3 * time.Second // for the TERM that shows that Flux has taken an exception in
)

// flux runs the flux command, and returns all that it printed.
func (f *front) flux(args ...string) ([]byte, error) {
	command := strings.Join(append([]string{"flux"}, args[:2]...), " ")
	output, status, err := f.runHelper(append([]string{"flux"}, args...), true, time.Now().Add(fluxPatience))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", command, err)
	}
	if status != 0 {
		return nil, fmt.Errorf("%s %s: %.200s", command, describe(status), strings.TrimSpace(string(output)))
	}
	return output, nil
}

func (f *front) reasonFor(refusal *privsep.Message) string {
	return f.Name + ": " + safetext.Cut(refusal.Text, maxReason)
}

// isPrologOrEpilog reports whether Flux started us as one of those. It drains the node if they fail, but does not say why.
func (f *front) isPrologOrEpilog() bool {
	_, fromBroker := f.Caller.LookupEnv("FLUX_URI")
	_, forJob := f.Caller.LookupEnv("FLUX_JOB_USERID")
	args := f.Caller.Args
	return fromBroker && forJob && args[0] == "run" && (args[1] == "prolog" || args[1] == "epilog")
}

// tellFlux fails the job with our reason, and ends once Flux has acted on that. It does not return.
func (f *front) tellFlux(id string, refusal *privsep.Message) {
	reason := f.reasonFor(refusal)
	if refusal.Culprit == privsep.TheNode {
		if err := f.drain(reason); err != nil { // with no exception, Flux may still drain it
			f.end(refusal.Status, refusal.Text+"; Flux could not be told to drain this node: "+err.Error())
		}
	}
	if !f.cancelled() { // or else another of the job's nodes has failed it
		if _, err := f.flux("job", "raise", "--severity=0", "--type=exec", id, reason); err != nil {
			f.end(refusal.Status, refusal.Text+"; Flux could not be told to fail the job: "+err.Error())
		}
	}
	f.lastWord(refusal.Text)
	for deadline := time.Now().Add(termPatience); !f.cancelled() && !hasPassed(deadline); {
		f.step(unwatched, deadline)
	}
	f.end(refusal.Status, "")
}

// drain goes by the rank, since a host may have several brokers. With --update, a
// node that is drained already keeps its reason, which may be an administrator's.
func (f *front) drain(reason string) error {
	output, err := f.flux("getattr", "rank")
	if err != nil {
		return err
	}
	rank, err := blame.Rank(output)
	if err != nil {
		return err
	}
	_, err = f.flux("resource", "drain", "--update", rank, reason)
	return err
}

// answer tells the monitor who is to blame for a refusal, and why if that is not the job.
func (f *front) answer(question *privsep.Message) {
	answer := privsep.Message{Kind: privsep.Answer, Culprit: privsep.TheNode}
	_, underFlux := f.Caller.FluxJob()
	switch {
	case question.Text == privsep.DidItChoose, question.Text == privsep.MayYouRunIt:
		shell := f.Caller.Args[1]
		if f.j != nil && blame.ChoosesShell(f.j, shell) {
			answer.Culprit = privsep.TheJob
		} else if question.Text == privsep.MayYouRunIt && unix.Access(shell, unix.X_OK) == nil {
			answer.Culprit = privsep.Unknown
		}
	case underFlux:
		answer.Culprit, answer.Text = f.compareClocks(question)
	case question.Text == privsep.IsItTooLate: // outside Flux, there is no other clock
		answer.Culprit = privsep.TheJob
	}
	f.tell(answer)
}

// compareClocks takes the leader's time from the eventlog that Flux made just before it started us. That is in
// the job's namespace, which the flux command finds in our environment. A user can make the main eventlog huge.
func (f *front) compareClocks(question *privsep.Message) (culprit privsep.Culprit, why string) {
	var leader time.Time
	eventlog, err := f.flux("kvs", "eventlog", "get", "--unformatted", "exec.eventlog")
	if err == nil {
		leader, err = blame.FirstTime(eventlog)
	}
	if err != nil {
		return privsep.Unknown, safetext.Line("this node's clock could not be compared with Flux's: " + err.Error())
	}
	clocks := blame.Clocks{Leader: leader, Node: f.began}
	if question.Text == privsep.IsItTooLate {
		err = clocks.CheckAhead(time.Unix(question.Time, 0))
	} else {
		err = clocks.CheckBehind()
	}
	if err != nil {
		return privsep.TheNode, err.Error()
	}
	return privsep.TheJob, ""
}
