package fetch

import (
	"errors"
	"net"
	"os"
	"testing"
	"time"

	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/testenv"
)

func TestAConnectionToAnAddressThatIsGoneEnds(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	testenv.IP(t, "address add 192.0.2.1/32 dev lo")
	listener, err := net.Listen("tcp", "192.0.2.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	var waiting, writing net.Conn
	for _, conn := range []*net.Conn{&waiting, &writing} {
		if *conn, err = (dialer{}).dial(t.Context(), "tcp", listener.Addr().String()); err != nil {
			t.Fatal(err)
		}
		defer (*conn).Close()
		if err := (*conn).SetReadDeadline(time.Now().Add(repairwire.MaxHold)); err != nil {
			t.Fatal(err)
		}
	}
	testenv.IP(t, "address delete 192.0.2.1/32 dev lo")
	_, _ = writing.Write([]byte("a request")) // if it fails at once, so does the read
	for _, conn := range []net.Conn{waiting, writing} {
		if _, err := conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("it still waits; with data on its way: %t", conn == writing)
		}
	}
}
