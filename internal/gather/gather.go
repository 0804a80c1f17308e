// Package gather fetches what is new in the trails of a Flux instance's nodes.
//
// The leader's half runs as the owner. It starts a root command on each node with
// `flux exec --with-imp`, and saves the answers. The node's half, Answer, is that
// command: it only reads the trail, and takes nothing from its caller but a cursor.
package gather

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"imp/internal/gateway/paging"
	"imp/internal/hint"
	"imp/internal/trail"
	"imp/internal/trail/scan"
)

const (
	// command is the NAME in [run.NAME].
	command = "gather"
	// variable holds HOST=CURSOR for each node that is asked. A root command takes no arguments.
	variable = "IMP_GATHER_AFTER"
	// The answers wait in memory, so these bound it to a page for each of 256 nodes.
	nodesAtOnce, callsAtOnce = 64, 4
)

// Answer writes the next page of this node's trail, as one line.
func Answer(path string, out io.Writer) error {
	host, _ := os.Hostname()
	_, rest, named := strings.Cut(" "+os.Getenv(variable), " "+host+"=")
	if !named {
		return hint.Add(fmt.Errorf("%s does not name %s", variable, host),
			"allowed-environment in [run.%s] must have that variable", command)
	}
	text, _, _ := strings.Cut(rest, " ")
	after, err := scan.ParseCursor(text)
	if err != nil {
		return fmt.Errorf("%s: %w", variable, err)
	}
	walk, err := paging.New(trail.Filter{}, path, after)
	if err != nil {
		return err
	}
	defer walk.Close()
	page, err := walk.Page(context.Background(), paging.MaxRecords)
	if errors.Is(err, fs.ErrNotExist) { // the first launch makes the folder
		page, err = paging.Page{Records: []json.RawMessage{}, Cursor: after}, nil
	}
	if err != nil {
		return err
	}
	line := json.NewEncoder(out)
	line.SetEscapeHTML(false)
	return line.Encode(page)
}

// A Report says how a run went.
type Report struct {
	Nodes  int
	Saved  int64               // records that the store lacked
	Down   []string            // the hosts that Flux cannot reach
	Silent map[string][]string // the other hosts that gave no answer, by the reason
}

// Err names each node that is up and gave no answer.
func (r *Report) Err() error {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(r.Silent)) {
		parts = append(parts, fmt.Sprintf("%s (%s)", strings.Join(r.Silent[reason], ","), reason))
	}
	if parts == nil {
		return nil
	}
	err := errors.New("no answer from " + strings.Join(parts, ", nor from "))
	if strings.Contains(err.Error(), command+": no configuration found") {
		return hint.Add(err, "each node needs gather.toml in its imp.d, and must not use the C IMP")
	}
	return err
}

// A node is one rank of the instance.
type node struct {
	rank   int
	host   string
	cursor string
	done   bool
	down   bool
	fault  string // why it has not answered; empty once it has
}

type gathering struct {
	store    *trail.Saver
	patience time.Duration
	warn     func(string)
}

// Run saves what the nodes' trails have gained since the last run. It waits so long for each answer.
func Run(ctx context.Context, path string, patience time.Duration, warn func(string)) (r Report, err error) {
	hosts, err := instanceHosts(ctx, patience)
	if err != nil {
		return r, err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	store, err := trail.OpenSaver(path, warn, fail)
	if err != nil {
		return r, err
	}
	nodes := make([]*node, len(hosts))
	for rank, host := range hosts {
		nodes[rank] = &node{rank: rank, host: host, cursor: store.Gathered[host]}
	}
	g := gathering{store, patience, warn}
	var calls sync.WaitGroup
	turns := make(chan struct{}, callsAtOnce)
	for some := range slices.Chunk(nodes, nodesAtOnce) {
		turns <- struct{}{}
		calls.Go(func() {
			if err := g.drain(ctx, slices.Clone(some)); err != nil {
				fail(err)
			}
			<-turns
		})
	}
	calls.Wait()
	r = reportOn(nodes)
	r.Saved, err = store.Close()
	return r, cmp.Or(err, context.Cause(ctx))
}

func reportOn(nodes []*node) Report {
	r := Report{Nodes: len(nodes), Silent: map[string][]string{}}
	for _, n := range nodes {
		if n.down {
			r.Down = append(r.Down, n.host)
		} else if n.fault != "" {
			r.Silent[n.fault] = append(r.Silent[n.fault], n.host)
		}
	}
	return r
}

// drain asks the nodes until each has given its last page, or has failed.
func (g *gathering) drain(ctx context.Context, nodes []*node) error {
	for len(nodes) > 0 && ctx.Err() == nil {
		if err := ask(ctx, nodes, g.patience, g.save); err != nil {
			return err
		}
		nodes = slices.DeleteFunc(nodes, func(n *node) bool { return n.done || n.fault != "" })
	}
	return nil
}

// save reports whether the line was a page. It fails only if the store does.
func (g *gathering) save(n *node, line []byte) (answered bool, err error) {
	var page paging.Page
	if json.Unmarshal(line, &page) != nil || page.Records == nil || page.More && page.Cursor.String() == n.cursor {
		return false, nil
	}
	for _, text := range page.Damage {
		g.warn(fmt.Sprintf("%s: %.300s", n.host, text))
	}
	for _, raw := range page.Records {
		o, err := scan.Read(raw)
		if err != nil {
			g.warn(fmt.Sprintf("%s: %v", n.host, err))
		} else if err := g.store.Add(o); err != nil {
			return false, err
		}
	}
	g.store.Mark(n.host, page.Cursor)
	n.cursor, n.done = page.Cursor.String(), !page.More
	return true, nil
}
