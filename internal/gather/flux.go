package gather

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"imp/internal/hint"
	"imp/internal/safetext"
)

// complaint matches what a rank has written to stderr, and what flux exec says of a rank.
var complaint = regexp.MustCompile(`(?m)^(?:flux-exec: Error: rank (\d+): [^:]*|(\d+)): (.*)`)

// ourDoing matches the complaints that follow from interrupt.
var ourDoing = regexp.MustCompile(`(?i)interrupt|still running`)

// instanceHosts returns them by rank.
func instanceHosts(ctx context.Context, patience time.Duration) ([]string, error) {
	ctx, stop := context.WithTimeout(ctx, patience)
	defer stop()
	cmd := exec.CommandContext(ctx, "flux", "hostlist", "--expand", "instance")
	cmd.WaitDelay = time.Second
	out, err := cmd.Output()
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		err = cmp.Or(ctx.Err(), errors.New(lastLine(string(exit.Stderr))))
	}
	if err != nil {
		err = fmt.Errorf("asking Flux for its nodes: %w", err)
		return nil, hint.Add(err, "run this on the leader, while Flux is up")
	}
	return strings.Fields(string(out)), nil
}

func lastLine(text string) string {
	text = strings.TrimSpace(text)
	return safetext.Cut(text[strings.LastIndexByte(text, '\n')+1:], 300)
}

// ask runs the root command once on the nodes, and hands over each line of output.
// It sets the fault of those that gave no answer.
func ask(ctx context.Context, nodes []*node, patience time.Duration, take func(*node, []byte) (bool, error)) error {
	ctx, stop := context.WithTimeout(ctx, patience)
	defer stop()
	var ranks, cursors []string
	waiting := map[string]*node{}
	for _, n := range nodes {
		ranks, cursors = append(ranks, strconv.Itoa(n.rank)), append(cursors, n.host+"="+n.cursor)
		waiting[strconv.Itoa(n.rank)] = n
	}
	cmd := exec.CommandContext(ctx, "flux", "exec", "--with-imp", "--label-io", "--noinput", "--quiet", "--dir=/",
		"--rank="+strings.Join(ranks, ","), command)
	var said strings.Builder
	cmd.Env = append(os.Environ(), "LC_ALL=C", variable+"="+strings.Join(cursors, " "))
	cmd.Stderr, cmd.WaitDelay = &said, 10*time.Second
	cmd.Cancel = func() error { return interrupt(cmd.Process) }
	out, err := cmd.Output() // all of it first, so that a slow store does not count against the nodes
	if cmd.Process == nil {
		return err
	}
	late := ctx.Err() != nil
	for line := range bytes.Lines(out) {
		rank, text, _ := bytes.Cut(line, []byte(": "))
		if n := waiting[string(rank)]; n != nil {
			answered, err := take(n, text)
			if err != nil {
				return err
			} else if answered {
				delete(waiting, string(rank))
			}
		}
	}
	usual := "it printed no page of its trail"
	if late {
		usual = fmt.Sprint("timed out after ", patience)
	} else if rest := lastLine(complaint.ReplaceAllString(said.String(), "")); rest != "" {
		usual = rest // such as Flux's refusal of the caller
	}
	blame(waiting, said.String(), usual, late)
	return nil
}

// interrupt presses Ctrl-C until flux exec gives up on a broker that hangs.
// A kill would lose the answers in its buffer.
func interrupt(p *os.Process) (err error) {
	for i := 0; i < 5 && err == nil; i++ {
		err = p.Signal(os.Interrupt)
		time.Sleep(200 * time.Millisecond)
	}
	return err
}

// blame gives each node its last complaint, or else the usual reason.
func blame(silent map[string]*node, stderr, usual string, interrupted bool) {
	for _, n := range silent {
		n.fault = usual
	}
	for _, found := range complaint.FindAllStringSubmatch(stderr, -1) {
		n, text := silent[found[1]+found[2]], found[3]
		if n == nil || interrupted && ourDoing.MatchString(text) {
			continue
		}
		n.fault = cmp.Or(safetext.Cut(text, 300), usual)
		n.down = found[1] != "" && strings.Contains(text, "No route to host")
	}
}
