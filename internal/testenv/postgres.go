package testenv

import (
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// PostgresServer is a throw-away PostgreSQL on loopback. It does not wait for the disk.
type PostgresServer struct {
	URL      string // of an empty database
	Address  string // HOST:PORT
	Password string // of the user "flutecast", who is no superuser

	t        testing.TB
	bin, dir string
	account  *syscall.SysProcAttr
	running  *exec.Cmd
	exited   chan struct{}
}

// Postgres starts a server that ends with the test, or calls Missing. That takes about a second.
func Postgres(t testing.TB) *PostgresServer {
	t.Helper()
	p := &PostgresServer{t: t, Password: rand.Text()}
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		p.bin = filepath.Dir(debian[len(debian)-1])
	} else {
		p.bin = filepath.Dir(Tool(t, "initdb"))
	}
	var err error
	if p.dir, err = os.MkdirTemp("", "postgres"); err != nil { //nolint:usetesting // another user must reach it, by a path that fits a socket's
		t.Fatal(err)
	}
	t.Cleanup(func() { p.Stop(); os.RemoveAll(p.dir) })
	p.account = unprivileged(t, p.dir)
	probe, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p.Address = probe.Addr().String()
	initdb := p.command("initdb", "--no-sync", "--locale=C", "--encoding=UTF8", "--username=postgres", "--auth-local=trust", "--auth-host=scram-sha-256")
	out, err := initdb.CombinedOutput()
	if probe.Close(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
	p.Start()
	p.SQL("postgres", "CREATE USER flutecast PASSWORD '"+p.Password+"'")
	p.URL = p.NewDatabase()
	return p
}

func (p *PostgresServer) command(name string, args ...string) *exec.Cmd {
	_, port, _ := net.SplitHostPort(p.Address)
	cmd := exec.Command(filepath.Join(p.bin, name), args...)
	cmd.Dir, cmd.SysProcAttr = p.dir, p.account
	cmd.Env = []string{"PGDATA=" + filepath.Join(p.dir, "data"), "PGHOST=" + p.dir, "PGPORT=" + port, "PGUSER=postgres"}
	return cmd
}

// NewDatabase returns the URL of another empty database.
func (p *PostgresServer) NewDatabase() string {
	p.t.Helper()
	name := "test_" + strings.ToLower(rand.Text()[:8])
	p.SQL("postgres", "CREATE DATABASE "+name+" OWNER flutecast")
	return fmt.Sprintf("postgres://flutecast:%s@%s/%s", p.Password, p.Address, name)
}

// SQL runs statements as the superuser, in a database given by its name or URL, and returns their output.
func (p *PostgresServer) SQL(database, statements string) string {
	p.t.Helper()
	out, err := p.command("psql", "-XAtq", "--dbname", database[strings.LastIndex(database, "/")+1:], "--command", statements).CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", statements, err, out)
	}
	return strings.TrimSpace(string(out))
}

// Start returns when a server that was stopped takes connections again.
func (p *PostgresServer) Start() {
	p.t.Helper()
	log, err := os.Create(filepath.Join(p.dir, "log"))
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	cmd := p.command("postgres", "-h", "127.0.0.1", "-k", p.dir, "-c", "fsync=off", "-c", "shared_buffers=16MB", "-c", "max_connections=200")
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	exited := make(chan struct{})
	p.running, p.exited = cmd, exited
	go func() { _ = cmd.Wait(); close(exited) }()
	for p.command("pg_isready").Run() != nil {
		select {
		case <-exited:
			text, _ := os.ReadFile(log.Name())
			p.t.Fatalf("PostgreSQL did not start:\n%s", text)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Stop ends the server as a crash would.
func (p *PostgresServer) Stop() {
	if p.running != nil {
		_ = p.running.Process.Signal(syscall.SIGQUIT) // it may have ended already
		<-p.exited
		p.running = nil
	}
}
