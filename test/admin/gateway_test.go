package admin

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

const (
	gatewayFile = "/etc/flux/imp-gateway.toml"
	gatewayKeys = "/etc/flux/imp-gateway"
)

func setUpGateway(t *testing.T, settings string) {
	Configure(t, healthy)
	WriteFile(t, gatewayFile, settings, 0o644)
	alter(t, Client+" keygen gateway "+gatewayKeys+"/key.pem; "+Client+" keygen client portal --add-to "+gatewayKeys+"/clients.json", "rm "+gatewayKeys+"/*")
}

func TestDoctorChecksTheGateway(t *testing.T) {
	const roles = "[roles]\naudit = [\"portal\"]\n"
	setUpGateway(t, roles)
	doctor(t, Root).find(t, "gateway", checklist.OK, "clients: 1")
	found := doctor(t, Guest)
	found.require(t, 0, 0)
	found.find(t, "gateway", checklist.Skipped, "key.pem")

	edit := func(script string) string { return "sed -i '" + script + "' " + gatewayFile }
	runAll(t, []ailment{
		{name: "key", script: edit("s/audit/Audit/"), undo: edit("s/Audit/audit/"), check: "gateway", says: `did you mean "audit"`},
		{name: "writable file", script: "chmod o+w " + gatewayFile, check: "gateway", says: "writable by others"},
		{name: "no signing key", script: "rm " + gatewayKeys + "/key.pem", check: "gateway", says: "keygen gateway"},
		{name: "public secret", script: "chmod o+r " + gatewayKeys + "/clients.json", check: "gateway", says: "open to every user"},
		{name: "root's key", script: "chmod 600 " + gatewayKeys + "/key.pem", check: "gateway", says: "imp-gateway cannot read"},
		{name: "closed trail", script: "chgrp root /var/log/imp", check: "gateway", says: "cannot read /var/log/imp"},
		{name: "closed config", script: "chmod 600 " + ConfigFile, check: "gateway", says: "cannot read " + ConfigFile},
		{name: "no user", script: "sed -i /^imp-gateway:/d /etc/passwd /etc/shadow", check: "gateway", says: "systemd-sysusers"},
		{name: "no secret", script: edit("s/portal/protal/"), undo: edit("s/protal/portal/"), check: "gateway", says: "has no secret", warning: true},
	})
}

func TestDoctorReportsAConnectorInTrouble(t *testing.T) {
	var status atomic.Int32
	status.Store(http.StatusServiceUnavailable)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) }))
	defer receiver.Close()
	state := TempDir(t) + "/state"
	setUpGateway(t, "listen = \"127.0.0.1:0\"\nstate-dir = \""+state+"\"\n[connector.billing]\nurl = \""+receiver.URL+"\"\n")
	sh(t, doctor(t, Root).find(t, "gateway", checklist.Fault, "cannot make "+state).Hint)
	doctor(t, Root).require(t, 0, 0)

	launch(t, Owner, Shell, Guest.Sign(t, "", "--", "true")).OK(t)
	serve := Root.Command(Client, "serve")
	Must(t, serve.Start())
	defer serve.Wait()
	defer serve.Process.Kill()
	warns := func(phrase string) func() bool {
		return func() bool { return strings.Contains(doctor(t, Root).with(checklist.Warning).String(), phrase) }
	}
	Eventually(t, "doctor sees the outage", warns("connector billing is held up"))
	status.Store(http.StatusUnprocessableEntity)
	Eventually(t, "doctor sees the refusal", warns("connector billing has set records aside"))
}
