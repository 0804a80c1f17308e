package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"imp/internal/hint"
)

// Listen returns the sockets that systemd passed or, if there are none, one at
// the configured address. Each is on loopback, unless there is TLS.
func (s *Settings) Listen(activated []net.Listener) ([]net.Listener, error) {
	listeners := activated
	if len(listeners) == 0 {
		l, err := net.Listen("tcp", s.Config.Listen)
		if err != nil {
			return nil, err
		}
		listeners = append(listeners, l)
	}
	for _, l := range listeners {
		if l == nil {
			return nil, hint.New("systemd passed a socket that is not a listening stream",
				"use ListenStream= and Accept=no")
		}
		if address, ok := l.Addr().(*net.TCPAddr); ok && !address.IP.IsLoopback() && s.Certificate == nil {
			return nil, fmt.Errorf("listening on %s needs tls-cert and tls-key, as it is not loopback", address)
		}
	}
	return listeners, nil
}

// A listener counts connections. One over the limit is kept just long enough to
// be told so; with twice the limit, even that is too dear.
type listener struct {
	net.Listener
	gateway *Gateway
}

func (l listener) Accept() (net.Conn, error) {
	for {
		raw, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		g := l.gateway
		s := g.settings.Load()
		open := g.connections.Add(1)
		c := &conn{Conn: raw, gateway: g, surplus: open > s.Limits.Connections}
		if open > 2*s.Limits.Connections+16 {
			g.logRefusal(c.RemoteAddr().String(), "", "", &problem{http.StatusServiceUnavailable, "too many connections; closed unanswered"})
			c.Close()
			continue
		}
		raw.SetWriteDeadline(time.Now().Add(s.Limits.Timeout)) // for the handshake
		if s.Certificate != nil {
			c.Conn = tls.Server(raw, &tls.Config{
				Certificates: []tls.Certificate{*s.Certificate}, MinVersion: tls.VersionTLS12,
				NextProtos: []string{"http/1.1"}, SessionTicketsDisabled: true,
			})
		}
		return c, nil
	}
}

// A conn gives words to the refusals that net/http would make by hanging up.
type conn struct {
	net.Conn
	gateway *Gateway
	surplus bool
	closed  sync.Once
	// Since the connection was last idle: some of a request has come, and its headers have ended.
	begun, handled atomic.Bool
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.begun.Store(true)
	}
	if err == nil {
		return n, nil
	}
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil && !c.handled.Swap(true) {
		c.refuse(plain.Conn, hinted(http.StatusBadRequest, "this port speaks TLS", "use https"))
	} else if errors.Is(err, os.ErrDeadlineExceeded) && c.begun.Load() && !c.handled.Swap(true) {
		c.refuse(c.Conn, c.gateway.settings.Load().Limits.tooSlow())
	}
	return n, err
}

// refuse answers where there is no request yet, and so nothing to sign a reply to.
func (c *conn) refuse(to net.Conn, p *problem) {
	c.gateway.logRefusal(c.RemoteAddr().String(), "", "", p)
	body := p.answer().body
	to.SetWriteDeadline(time.Now().Add(time.Second))
	fmt.Fprintf(to, "HTTP/1.1 %d %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s",
		p.status, http.StatusText(p.status), len(body), body)
	c.CloseWrite()
}

// CloseWrite lets net/http finish an answer to a client that is still sending.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

func (c *conn) Close() error {
	c.closed.Do(func() { c.gateway.connections.Add(-1) })
	return c.Conn.Close()
}

type connKey struct{}

func withConn(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, c)
}

func connOf(r *http.Request) *conn { return r.Context().Value(connKey{}).(*conn) }

func noteIdle(c net.Conn, state http.ConnState) {
	if c := c.(*conn); state == http.StateIdle {
		c.begun.Store(false)
		c.handled.Store(false)
		c.SetWriteDeadline(time.Now().Add(2 * idleTimeout)) // for net/http's own "100 Continue" and 431
	}
}
