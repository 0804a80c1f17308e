// Package connector follows the audit trail, checks each record's credential
// again, and POSTs it, signed, to a receiver: in order and at least once.
//
// The saved cursor passes a record only after the receiver has accepted it or
// it is safe in the refused folder. A crash therefore repeats records, and
// never loses one.
package connector

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"
	"unicode/utf8"

	"imp/internal/cli"
	"imp/internal/envelope"
	"imp/internal/gateway/httpsig"
	"imp/internal/trail/scan"
)

const (
	pollInterval = 100 * time.Millisecond
	// choreInterval spaces the saves of the cursor, each of which waits for the disk.
	choreInterval = 500 * time.Millisecond
)

// Shared is what a gateway's connectors have in common. None of it makes one wait for another.
type Shared struct {
	AuditPath  string
	StateDir   *os.Root
	StateOwner *Owner
	Munge      envelope.Decoder
	Key        *httpsig.PrivateKey
	Names      *cli.Names
	Log        *slog.Logger
}

// A Connector serves one receiver.
type Connector struct {
	*Receiver
	Shared
	signer          *httpsig.Signer
	log             *slog.Logger
	state           State
	trail           *scan.Reader
	progress, saved Progress
}

// New prepares the connector's state. The caller holds the state folder's lock.
func New(r *Receiver, shared Shared) (*Connector, error) {
	c := &Connector{Receiver: r, Shared: shared, log: shared.Log.With("connector", r.Name), state: StateOf(shared.StateDir, r.Name)}
	c.state.owner = shared.StateOwner
	var err error
	if c.signer, err = httpsig.NewSigner(shared.Key, r.Profile.components()...); err != nil {
		return nil, err
	}
	if err := c.state.create(); err != nil {
		return nil, fmt.Errorf("state-dir %s: %w", shared.StateDir.Name(), err)
	}
	if c.saved, err = c.state.Progress(); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("state-dir %s: %w", shared.StateDir.Name(), err)
	} else if err != nil {
		return nil, fmt.Errorf("%w; without that file, the connector starts again from the oldest record", err)
	}
	c.progress = c.saved
	c.progress.Problem = ""
	c.trail = scan.NewReader(c.AuditPath, c.progress.Cursor)
	return c, nil
}

// Run delivers until ctx ends. It outlasts every fault, by waiting and trying again.
func (c *Connector) Run(ctx context.Context) {
	defer c.trail.Close()
	defer c.client.CloseIdleConnections()
	defer c.save()
	for _, stray := range scan.Strays([]string{c.AuditPath}, nil) {
		c.log.Warn("skipped", "reason", stray)
	}
	for choresDue := time.Now(); ctx.Err() == nil; {
		if !time.Now().Before(choresDue) {
			c.save()
			c.resend(ctx)
			choresDue = time.Now().Add(choreInterval)
		}
		var entry *scan.Entry
		done := c.persist(ctx, "", func() (err error) {
			entry, err = c.read(ctx)
			return err
		})
		if entry != nil {
			done = c.persist(ctx, entry.UniqueID(), func() error { return c.settle(ctx, entry, false) })
		}
		if done {
			c.progress.Cursor = c.trail.Cursor()
		}
	}
}

// read returns nil for what is not to be sent, and after a short wait at the end of the trail.
func (c *Connector) read(ctx context.Context) (*scan.Entry, error) {
	entry, err := c.trail.Next()
	damage, damaged := errors.AsType[*scan.Damage](err)
	switch {
	case err == io.EOF:
		sleep(ctx, pollInterval)
	case damaged:
		c.log.Error("skipped", "reason", damage)
	case err != nil:
		return nil, err
	case slices.Contains(c.Events, entry.Event):
		if !utf8.Valid(entry.Raw) {
			c.log.Warn("altered", "id", entry.UniqueID(), "reason", c.trail.Blame(scan.ErrNotUTF8))
		}
		return entry, nil
	}
	return nil, nil
}

// settle makes one try, and sets the record aside if that is refused for good.
// Either way, a queued record leaves the queue.
func (c *Connector) settle(ctx context.Context, entry *scan.Entry, queued bool) error {
	err := c.deliver(ctx, entry)
	if err == nil && queued {
		return c.state.dequeue(entry.UniqueID())
	}
	if _, refused := errors.AsType[refusal](err); !refused {
		return err
	}
	if err := c.state.setAside(entry, err, queued); err != nil {
		return fmt.Errorf("setting a refused record aside: %w", err)
	}
	c.log.Error("set aside", "id", entry.UniqueID(), "reason", err, "hint", "imp-client connector resend "+c.Name)
	return nil
}

func (c *Connector) deliver(ctx context.Context, entry *scan.Entry) error {
	if !fitID.MatchString(entry.UniqueID()) {
		return refusal{errors.New("the record's id is not fit for a header")}
	}
	d, err := c.certify(entry)
	if err != nil {
		return err
	}
	if d.Check == Failed {
		c.log.Warn("check failed", "id", d.ID, "reason", d.Fault)
	}
	if c.Checks != nil && !slices.Contains(c.Checks, d.Check) {
		c.log.Info("withheld", "id", d.ID, "check", d.Check)
		return nil
	}
	body, err := c.body(d)
	if err != nil {
		return refusal{err}
	}
	status, err := c.post(ctx, d, body)
	if err == nil {
		c.progress.Last = d.ID
		c.log.Info("delivered", "id", d.ID, "check", d.Check, "status", status, "content-digest", c.Profile.digest(body))
	}
	return err
}

// resend works through the records that a person has queued again.
func (c *Connector) resend(ctx context.Context) {
	var queue []Refused
	c.persist(ctx, "", func() (err error) {
		queue, err = c.state.Resending()
		return err
	})
	for _, queued := range queue {
		name := filepath.Join(resendDir, fileOf(queued.ID))
		c.persist(ctx, queued.ID, func() error {
			kept, err := readState[Refused](c.state, name)
			if errors.Is(err, os.ErrNotExist) { // withdrawn meanwhile
				return nil
			} else if err != nil {
				return err
			}
			entry, err := scan.Parse(kept.Record)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if entry.UniqueID() != queued.ID {
				return fmt.Errorf("%s holds another record than it names", name)
			}
			return c.settle(ctx, entry, true)
		})
	}
}

// persist repeats try until it succeeds, and returns false if ctx ends first.
func (c *Connector) persist(ctx context.Context, id string, try func() error) bool {
	for failures := 1; ctx.Err() == nil; failures++ {
		err := try()
		if err == nil {
			c.progress.Problem = ""
			return true
		}
		if ctx.Err() == nil {
			pause := pauseAfter(failures, err)
			c.log.Warn("will try again", "id", id, "reason", err, "after", pause.Round(time.Millisecond))
			c.progress.Problem = err.Error()
			c.save()
			sleep(ctx, pause)
		}
	}
	return false
}

// save may fail without harm to delivery: a stale cursor only repeats records.
func (c *Connector) save() {
	if c.progress == c.saved {
		return
	}
	if err := c.trail.Sync(); err != nil {
		c.log.Warn("cannot sync the trail", "reason", err)
	}
	if err := writeState(c.state, progressFile, c.progress); err != nil {
		c.log.Error("cannot save the cursor", "reason", err)
		return
	}
	c.saved = c.progress
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
