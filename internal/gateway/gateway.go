// Package gateway, and all below it, has the rights of the gateway's own user, or
// of the person who calls a gateway or makes its keys. None of it is in the setuid program.
//
// The gateway vouches for users' signatures to systems outside the MUNGE realm.
// Callers authenticate by HMAC, and every answer is signed with the gateway's
// own key. It launches nothing.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/gateway/client"
	"imp/internal/gateway/connector"
	"imp/internal/gateway/httpsig"
	"imp/internal/hint"
	"imp/internal/munge"
)

const (
	idleTimeout   = time.Minute
	shutdownGrace = 3 * time.Second
	// maxScans keeps readers of the audit trail, who may take seconds, from crowding out the rest.
	maxScans = 4
	// bodiesInMemory, times the limit on one body, is the limit on all together.
	bodiesInMemory = 16
)

// A Gateway is the server and its connectors.
type Gateway struct {
	settings   atomic.Pointer[Settings]
	log        *slog.Logger
	refusals   logThrottle
	signer     *httpsig.Signer
	names      cli.Names
	connectors []*connector.Connector
	state      *os.Root
	lock       *os.File

	connections, bodyBytes atomic.Int64
	work, scans            chan struct{}
}

// New takes the state folder for this process, if there are connectors.
func New(s *Settings, log *slog.Logger) (*Gateway, error) {
	g := &Gateway{log: log, work: make(chan struct{}, s.Limits.Requests), scans: make(chan struct{}, maxScans)}
	g.use(s)
	var err error
	if g.signer, err = httpsig.NewSigner(s.Key, client.AnswerComponents...); err != nil {
		return nil, err
	}
	if err := g.prepareConnectors(s); err != nil {
		if g.Close(); errors.Is(err, fs.ErrPermission) {
			err = hint.Add(err, "imp-client serve --check")
		}
		return nil, err
	}
	return g, nil
}

func (g *Gateway) use(s *Settings) {
	for _, warning := range s.Warnings {
		g.log.Warn(warning.Error())
	}
	g.settings.Store(s)
}

// realm makes one try: a caller is told at once, and a connector has its own backoff.
func (s *Settings) realm() munge.Realm {
	realm := s.IMP.Sign.Realm()
	realm.Patience = 0
	return realm
}

// currentRealm lets connectors follow a change of [sign.munge]. They ask who
// signed, whenever that was, so a clock that has been set back fails no record.
type currentRealm struct{ *Gateway }

func (r currentRealm) Decode(credential string) ([]byte, uint32, time.Time, error) {
	payload, uid, signed, err := r.settings.Load().realm().Decode(credential)
	if errors.Is(err, munge.ErrFuture) {
		err = nil
	}
	return payload, uid, signed, err
}

func (g *Gateway) prepareConnectors(s *Settings) error {
	if len(s.Receivers) == 0 {
		return nil
	}
	owner, err := g.takeState(s.StateDir)
	if err != nil {
		return fmt.Errorf("state-dir: %w", err)
	}
	shared := connector.Shared{AuditPath: s.IMP.Audit.Path, StateDir: g.state, StateOwner: owner, Munge: currentRealm{g}, Key: s.Key, Names: &g.names, Log: g.log}
	for _, receiver := range s.Receivers {
		c, err := connector.New(receiver, shared)
		if err != nil {
			return err
		}
		g.connectors = append(g.connectors, c)
	}
	return nil
}

// Close gives up the state folder.
func (g *Gateway) Close() {
	if g.state != nil {
		g.lock.Close()
		g.state.Close()
	}
}

// Serve answers on the listeners and runs the connectors until ctx ends.
func (g *Gateway) Serve(ctx context.Context, listeners []net.Listener) error {
	s := g.settings.Load()
	server := &http.Server{
		Handler:                      g,
		ReadTimeout:                  s.Limits.Timeout,
		IdleTimeout:                  idleTimeout,
		MaxHeaderBytes:               s.Limits.HeaderSize,
		DisableGeneralOptionsHandler: true,
		ConnContext:                  withConn,
		ConnState:                    noteIdle,
		ErrorLog:                     slog.NewLogLogger(g.log.Handler(), slog.LevelError),
	}
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var all sync.WaitGroup
	for _, l := range listeners {
		g.log.Info("listening", "address", l.Addr(), "tls", s.Certificate != nil, "keyid", s.Key.Public.ID(), "alg", s.Key.Algorithm())
		all.Go(func() { stop(server.Serve(listener{l, g})) })
	}
	for _, c := range g.connectors {
		all.Go(func() { c.Run(running) })
	}
	<-running.Done()
	grace, cancel := context.WithTimeout(context.Background(), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	all.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return context.Cause(running)
}

// Reload reads the client keys, and then the other settings that can change
// while the gateway runs. A fault elsewhere does not keep a withdrawn secret alive.
// Calls must not overlap.
func (g *Gateway) Reload(imp config.Source) {
	next := *g.settings.Load()
	clients, clientsErr := next.loadClients()
	if clientsErr == nil {
		next.Clients, next.Warnings = clients, nil
		g.use(&next)
	}
	if err := g.reloadAll(next, imp); err != nil {
		g.log.Error("reload failed; the former settings hold", "reason", err, "client-keys-reloaded", clientsErr == nil)
	}
}

func (g *Gateway) reloadAll(next Settings, imp config.Source) error {
	fresh, err := Load(next.Path, imp)
	if err != nil {
		return err
	}
	c := *next.Config
	c.ClientKeys, c.Roles, c.Skew, c.SignedHeaders = fresh.ClientKeys, fresh.Roles, fresh.Skew, fresh.SignedHeaders
	if next.Certificate != nil && fresh.Certificate != nil {
		c.TLSCert, c.TLSKey, next.Certificate = fresh.TLSCert, fresh.TLSKey, fresh.Certificate
	}
	needsRestart := !reflect.DeepEqual(&c, fresh.Config) || next.Key.Public.ID() != fresh.Key.Public.ID() || next.IMP.Audit.Path != fresh.IMP.Audit.Path
	fresh.IMP.Audit = next.IMP.Audit
	next.Config, next.IMP, next.Clients, next.Warnings = &c, fresh.IMP, fresh.Clients, fresh.Warnings
	if err := next.checkKeysDiffer(); err != nil {
		return err
	}
	if needsRestart {
		g.log.Warn("changes to listen, the signing key, state-dir, limits, connectors or the audit path need a restart")
	}
	g.use(&next)
	g.log.Info("reloaded", "clients", len(next.Clients.Identities()))
	return nil
}
