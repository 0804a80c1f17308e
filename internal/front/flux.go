package front

// Flux drains each node of a job whose IMP ends before the job's shells have met,
// unless the job has had a fatal exception first. So for a refusal that is the job's
// fault the front raises one, through the flux command and with the owner's rights.

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/front/blame"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

const (
	fluxPatience = 5 * time.Second // for one command
	termPatience = 3 * time.Second // for the TERM that shows that Flux has taken an exception in
)

// fluxJob returns the id of the job for which Flux started us, if it did. A process
// inside a job has that job's namespace too, but does not end its arguments with the id.
func (f *front) fluxJob() (id string, underFlux bool) {
	id = f.Caller.Args[len(f.Caller.Args)-1]
	namespace, _ := f.Caller.LookupEnv("FLUX_KVS_NAMESPACE")
	_, err := strconv.ParseUint(id, 10, 64)
	return id, err == nil && namespace == "job-"+id
}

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

// failJob fails the job with our reason, and ends once Flux has acted on that.
// It returns only if there is nothing to tell Flux.
func (f *front) failJob(status unix.WaitStatus, reason string) {
	id, underFlux := f.fluxJob()
	if !underFlux || f.cancelled() { // then another of the job's nodes has told it
		return
	}
	if _, err := f.flux("job", "raise", "--severity=0", "--type=exec", id, f.Name+": "+reason); err != nil {
		f.end(status, reason+"; Flux could not be told that this is the job's fault: "+err.Error())
	}
	f.lastWord(reason)
	for deadline := time.Now().Add(termPatience); !f.cancelled() && !hasPassed(deadline); {
		f.step(unwatched, deadline)
	}
	privsep.EndAs(status)
}

// answer tells the monitor whether a refusal is the job's fault, and if not, why not.
func (f *front) answer(question *privsep.Message) {
	answer := privsep.Message{Kind: privsep.Answer, JobsFault: true}
	if question.Text == privsep.DidItChoose {
		answer.JobsFault = f.j != nil && blame.ChoosesShell(f.j, f.Caller.Args[1])
	} else if doubt := f.checkLapse(question); doubt != nil {
		answer.JobsFault, answer.Text = false, safetext.Line(doubt.Error())
	}
	f.tell(answer)
}

// checkLapse compares this node's clock with Flux's. Outside Flux there is no other.
func (f *front) checkLapse(question *privsep.Message) error {
	id, underFlux := f.fluxJob()
	if !underFlux {
		return nil
	}
	eventlog, err := f.flux("job", "eventlog", "--format=json", id)
	if err != nil {
		return fmt.Errorf("this node's clock could not be compared with Flux's: %w", err)
	}
	lapse := blame.Lapse{Last: time.Unix(question.Time, 0), Began: f.began, ByWaiting: question.Text == privsep.DidItWait}
	return lapse.Check(eventlog)
}
