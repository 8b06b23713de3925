package server

import (
	"log/slog"
	"net"
	"testing"

	"example.com/flutecast/internal/diameter"
)

// mb2Section returns a free address, and the bmsc section's key for serving one peer there.
func mb2Section(t *testing.T) (listen, yaml string) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, free.Close())
	listen = free.Addr().String()
	return listen, "mb2: {listen: '" + listen + "', realm: example.org, peers: {host: mcx.example.org, addresses: 127.0.0.1}}"
}

// startBearer has that peer start a bearer of 2 Mbit/s, and stay connected.
func startBearer(t *testing.T, listen string) {
	node := &diameter.Node{Host: "mcx.example.org", Realm: "example.org", Application: 16777335, Logger: slog.New(slog.DiscardHandler)}
	client, ended := diameter.NewClient(node, listen), make(chan struct{})
	go func() { client.Run(t.Context()); close(ended) }()
	t.Cleanup(func() { <-ended })
	conn, err := client.Conn(t.Context())
	must(t, err)
	avp := diameter.TGPP
	_, err = conn.Request(t.Context(), 8388662, node.NewSession(), diameter.AuthSessionState.Uint(1), diameter.DestinationRealm.Text("example.org"),
		avp("MBMS-Bearer-Request", 3504).Group(avp("MBMS-StartStop-Indication", 902).Uint(0), avp("MBMS-Service-Area", 903).Bytes([]byte{0, 0, 1}),
			avp("QoS-Information", 1016).Group(avp("Guaranteed-Bitrate-DL", 1025).Uint(2e6))))
	must(t, err)
}

func TestBearersInABrowser(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	listen, mb2 := mb2Section(t)
	f := start(t, credentials+"bmsc: {"+mb2+"}")
	startBearer(t, listen)
	port, err := net.Dial("udp", f.console.Status("*").MB2.Bearers[0].Address)
	must(t, err)
	defer port.Close()
	_, err = port.Write([]byte("no IP packet"))
	must(t, err)

	b.open(f.URL())
	b.signIn("operator-secret")
	b.until(`/1 of 1 peer connected[^]*TMGI 00000100F110, flow 1 active[^]*2 Mbit.s guaranteed[^]*1 dropped .packet./i.test($("#mb2").innerText)`)
	b.look("bearers")
	if f.console.Status("maps").MB2 != nil {
		t.Errorf("a provider sees %v", f.console.Status("maps").MB2)
	}
}
