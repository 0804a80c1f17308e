package machine

import (
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"

	"imp/internal/monitor/record"
	tb "imp/test/testbed"
)

const receiverAddress = "127.0.0.1:8640"

// setUpGateway starts the installed units as docs/gateway.md does, and enables them.
const setUpGateway = `
mkdir -p /root/gateway; cd /root/gateway
imp-client keygen gateway /etc/flux/imp-gateway/key.pem >gateway.pub
imp-client keygen client security --add-to /etc/flux/imp-gateway/clients.json >security.json
cp -p /etc/flux/imp-gateway.toml shipped.toml
cat >/etc/flux/imp-gateway.toml <<END
[roles]
audit = ["security"]

[connector.billing]
url = "http://` + receiverAddress + `/"
events = ["end"]
END
systemctl enable --now imp-gateway.service`

const removeGateway = `
systemctl disable --now imp-gateway.socket imp-gateway.service
mv /root/gateway/shipped.toml /etc/flux/imp-gateway.toml
rm -rf /root/gateway /etc/flux/imp-gateway/* /var/lib/imp-gateway`

const emptyTrail = "rm -f /var/log/imp/*"

// A receiver notes the records that the gateway delivers as verified.
type receiver struct {
	t   *testing.T
	mu  sync.Mutex
	ids []string
}

func startReceiver(t *testing.T) *receiver {
	listener, err := net.Listen("tcp", receiverAddress)
	tb.Must(t, err)
	r := &receiver{t: t}
	server := http.Server{Handler: r}
	go server.Serve(listener)
	t.Cleanup(func() { server.Close() })
	return r
}

func (r *receiver) ServeHTTP(_ http.ResponseWriter, request *http.Request) {
	io.Copy(io.Discard, request.Body)
	r.mu.Lock()
	defer r.mu.Unlock()
	if request.Header.Get("X-Imp-Check") == "verified" {
		r.ids = append(r.ids, request.Header.Get("X-State-ID"))
	}
}

// received leaves out repeats, since a record may be delivered twice.
func (r *receiver) received() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Compact(slices.Clone(r.ids))
}

// awaitLast waits for the trail's last record, which must be an end, and returns its id.
func (r *receiver) awaitLast() string {
	r.t.Helper()
	id := lastRecord(r.t, record.End).ID + "-end"
	tb.Eventually(r.t, "the gateway delivers "+id, func() bool { return slices.Contains(r.received(), id) })
	return id
}

// gatewayServes requires that an auditor can fetch that record.
func gatewayServes(t *testing.T, id string) {
	t.Helper()
	expect(t, root(t, "cd /root/gateway; imp-client request --key gateway.pub --client-key security.json 'http://127.0.0.1:8639/v1/audit?id="+id+"'"),
		`.*"id":"`+id[:32]+`".*`)
}

// outcomes lists those of the whole trail, whose credentials must all verify.
func outcomes(t *testing.T) string {
	t.Helper()
	return root(t, `imp-client audit --verify --json | grep -o '"outcome":"[a-z]*"' | cut -d'"' -f4 | xargs`)
}

func TestGatewayAndLogrotateAsInstalled(t *testing.T) {
	site(t)
	r := startReceiver(t)
	change(t, emptyTrail+setUpGateway, removeGateway)
	var ids []string
	for range 3 {
		launch(t, sign(t, alice, ""), "true").OK(t)
		ids = append(ids, r.awaitLast())
		root(t, "logrotate --force /etc/logrotate.d/imp")
	}
	root(t, "systemctl start logrotate.service")
	expect(t, root(t, "cd /var/log/imp; stat -c '%n %U:%G %a' *"),
		"audit.jsonl.1 root:imp-audit 640\naudit.jsonl.2.gz root:imp-audit 640\naudit.jsonl.3.gz root:imp-audit 640")
	expect(t, outcomes(t), "ok ok ok")
	gatewayServes(t, ids[0])
	if got := r.received(); !slices.Equal(got, ids) {
		t.Fatalf("delivered %q, want %q", got, ids)
	}
}
