package gateway

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	tb "imp/test/testbed"
)

// send opens a connection and writes the start of a request.
func (s *site) send(text string) net.Conn {
	conn := must(net.Dial("tcp", s.address))
	s.t.Cleanup(func() { conn.Close() })
	conn.SetDeadline(time.Now().Add(tb.Patience))
	io.WriteString(conn, text) // a refusal may come before the end
	return conn
}

func expectAnswer(t testing.TB, conn net.Conn, status int, phrase string) {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	tb.Must(t, err)
	expectResponse(t, response, status, phrase)
}

// postHead passes the checks that come before the body.
func postHead(framing string) string {
	return fmt.Sprintf("POST /v1/verify HTTP/1.1\r\nHost: h\r\nAuthorization: x\r\nDigest: SHA256=x\r\nDate: %d\r\n%s\r\n\r\n", time.Now().UnixMilli(), framing)
}

const getHealth = "GET /healthz HTTP/1.1\r\nHost: h\r\n"

// With an hour's timeout, an answer shows that the gateway did not wait for the rest.
func TestSizeLimits(t *testing.T) {
	s := newSite(t).start("[limits]\nbody-size = 50000\nheader-size = 2000\ntimeout = 3600\n")
	expectAnswer(t, s.send(postHead("Content-Length: 50001")), 413, "limits.body-size")
	expectAnswer(t, s.send(postHead("Transfer-Encoding: chunked")+"ffff\r\n"+strings.Repeat("x", 0xffff)), 413, "limits.body-size")
	expectAnswer(t, s.send(postHead("Transfer-Encoding: chunked")+"zz\r\n"), 400, "badly chunked")
	expectAnswer(t, s.send("POST /v1/verify HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\n"), 400, "missing header")
	expectAnswer(t, s.send(getHealth+"X: "+strings.Repeat("x", 2000)+"\r\n\r\n"), 431, "limits.header-size")
	expectAnswer(t, s.send(getHealth+"X: "+strings.Repeat("x", 20000)), 431, "Too Large")
	portal := s.client("portal")
	s.expect(portal, postVerify, strings.Repeat("x", 50000), 400, "invalid json")
	s.expect(portal, postVerify, strings.Repeat("x", 50001), 413, "limits.body-size")
}

func TestBodiesShareABudget(t *testing.T) {
	s := newSite(t).start("[limits]\nbody-size = 200000\ntimeout = 3600\n")
	var stalled []net.Conn
	for range 20 {
		stalled = append(stalled, s.send(postHead("Content-Length: 200000")+strings.Repeat("x", 199999)))
	}
	s.awaitLog("busy with other large bodies")
	portal := s.client("portal")
	s.expect(portal, postVerify, tb.Input(tb.Guest.Sign(t, "{}")), 200, "alice")
	for _, conn := range stalled {
		conn.Close()
	}
	s.awaitStatus("portal", strings.Repeat("x", 200000), 400)
}

func (s *site) awaitStatus(client, body string, status int) {
	s.t.Helper()
	c := s.client(client)
	tb.Eventually(s.t, fmt.Sprint("the answer is ", status), func() bool {
		answer, err := c.Call("POST", s.url("/v1/verify"), []byte(body))
		return err == nil && answer.Status == status
	})
}

func TestSlowClientsHoldNoPlace(t *testing.T) {
	s := newSite(t).start("[limits]\ntimeout = 3600\nrequests = 1\n")
	s.send("")
	s.send(getHealth)
	slowBody := s.send(postHead("Expect: 100-continue\r\nContent-Length: 9"))
	expectAnswer(t, slowBody, 100, "") // so the gateway is waiting for that body
	s.expect(s.client("security"), "GET /v1/audit", "", 200, "records")
}

// A stall of a second, on either side, lets the timeout strike at another step
// than the one under test. So each client tries until it is told what it must be.
func TestSlowClients(t *testing.T) {
	s := newSite(t).start("[limits]\ntimeout = 1\n")
	const timedOut = `HTTP/1.1 408 .*limits.timeout`
	for name, c := range map[string]struct{ first, last, want string }{
		"silent":         {"", "", "^$"},
		"slow header":    {"", getHealth, "^" + timedOut},
		"slow body":      {"", postHead("Content-Length: 9") + "x", "^" + timedOut},
		"second request": {getHealth + "\r\n", getHealth, "^HTTP/1.1 200 .*" + timedOut},
	} {
		tb.Eventually(t, name+" gets "+c.want, func() bool {
			conn, heard := s.send(c.first), new(strings.Builder)
			defer conn.Close()
			replies := bufio.NewReader(io.TeeReader(conn, heard))
			if c.first != "" {
				http.ReadResponse(replies, nil)
			}
			io.WriteString(conn, c.last)
			_, err := io.Copy(io.Discard, replies)
			return err == nil && regexp.MustCompile("(?s)"+c.want).MatchString(heard.String())
		})
	}
}

func TestConnectionLimit(t *testing.T) {
	s := newSite(t).start("[limits]\nconnections = 2\ntimeout = 3600\n")
	first := s.send("")
	s.send("")
	expectAnswer(t, s.send(getHealth+"\r\n"), 503, "limits.connections")
	first.Close()
	s.awaitStatus("portal", "{}", 400)
}

func TestRequestLimit(t *testing.T) {
	s := newSite(t)
	j := tb.Input(tb.Guest.Sign(t, "{}"))
	// A socket that accepts and then says nothing stands for a munged that is stuck.
	stuck := must(net.Listen("unix", s.path("stuck")))
	defer stuck.Close()
	tb.Must(t, os.Chmod(s.path("stuck"), 0o666))
	tb.Configure(t, impConfig+fmt.Sprintf("[sign.munge]\nsocket-path = %q\n", s.path("stuck")))
	s.start("[limits]\nrequests = 1\n")
	portal, done := s.client("portal"), make(chan struct{})
	go func() {
		defer close(done)
		portal.Call("POST", s.url("/v1/verify"), []byte(j))
	}()
	held := must(stuck.Accept())
	s.expect(s.client("security"), "GET /v1/audit", "", 503, "limits.requests")
	s.expect(s.client(""), "GET /healthz", "", 200, "ok")
	stuck.Close()
	held.Close()
	<-done
	s.expect(s.client("security"), "GET /v1/audit", "", 200, "records")
}
