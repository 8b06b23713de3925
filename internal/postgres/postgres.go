// Package postgres runs a throw-away PostgreSQL server, for tests.
package postgres

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// ErrMissing means that this machine cannot run one.
var ErrMissing = errors.New("PostgreSQL is not installed, or this is not Linux")

// Server listens on one address, and takes passwords from the hosts of that address's network.
type Server struct {
	URL      string // of an empty database
	Address  string // HOST:PORT
	Password string // of the user "flutecast", who is no superuser

	bin, dir string
	settings []string
	account  *syscall.SysProcAttr
	running  *exec.Cmd
	exited   chan struct{}
}

// Start makes a server in a temporary folder, on a free port of host. That takes about a
// second. Settings are such as "fsync=off".
func Start(host string, settings ...string) (*Server, error) {
	initdb, _ := exec.LookPath("initdb")
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		initdb = debian[len(debian)-1]
	}
	if initdb == "" {
		return nil, ErrMissing
	}
	dir, err := os.MkdirTemp("", "postgres")
	if err != nil {
		return nil, err
	}
	s := &Server{Password: rand.Text(), bin: filepath.Dir(initdb), dir: dir, settings: settings}
	if err := s.create(host); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) create(host string) (err error) {
	if s.account, err = unprivileged(s.dir); err != nil {
		return err
	}
	probe, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		return err
	}
	s.Address = probe.Addr().String()
	_, err = s.run("initdb", "--no-sync", "--locale=C", "--encoding=UTF8", "--username=postgres", "--auth=reject")
	if probe.Close(); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(s.dir, "data", "pg_hba.conf"), []byte("local all all trust\nhost all all samenet scram-sha-256\n"), 0o600); err != nil {
		return err
	}
	if err := s.Restart(); err != nil {
		return err
	}
	if _, err := s.SQL("postgres", "CREATE USER flutecast PASSWORD '"+s.Password+"'"); err != nil {
		return err
	}
	s.URL, err = s.NewDatabase()
	return err
}

func (s *Server) command(name string, args ...string) *exec.Cmd {
	_, port, _ := net.SplitHostPort(s.Address)
	cmd := exec.Command(filepath.Join(s.bin, name), args...)
	cmd.Dir, cmd.SysProcAttr = s.dir, s.account
	cmd.Env = []string{"PGDATA=" + filepath.Join(s.dir, "data"), "PGHOST=" + s.dir, "PGPORT=" + port, "PGUSER=postgres"}
	return cmd
}

func (s *Server) run(name string, args ...string) (string, error) {
	out, err := s.command(name, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", name, err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

// NewDatabase returns the URL of another empty database.
func (s *Server) NewDatabase() (string, error) {
	name := "test_" + strings.ToLower(rand.Text()[:8])
	_, err := s.SQL("postgres", "CREATE DATABASE "+name+" OWNER flutecast")
	return fmt.Sprintf("postgres://flutecast:%s@%s/%s", s.Password, s.Address, name), err
}

// SQL runs statements as the superuser, in a database given by its name or URL, and returns their output.
func (s *Server) SQL(database, statements string) (string, error) {
	return s.run("psql", "-XAtq", "--dbname", database[strings.LastIndex(database, "/")+1:], "--command", statements)
}

// Restart returns when a server that was stopped takes connections again.
func (s *Server) Restart() error {
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	host, _, _ := net.SplitHostPort(s.Address)
	cmd := s.command("postgres", "-h", host, "-k", s.dir)
	for _, setting := range s.settings {
		cmd.Args = append(cmd.Args, "-c", setting)
	}
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.running, s.exited = cmd, exited
	go func() { _ = cmd.Wait(); close(exited) }()
	for s.command("pg_isready").Run() != nil {
		select {
		case <-exited:
			text, _ := os.ReadFile(log.Name())
			return fmt.Errorf("PostgreSQL did not start:\n%s", text)
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

// Stop ends the server as a crash would.
func (s *Server) Stop() {
	if s.running != nil {
		_ = s.running.Process.Signal(syscall.SIGQUIT) // it may have ended already
		<-s.exited
		s.running = nil
	}
}

// Close stops the server and removes its data.
func (s *Server) Close() {
	s.Stop()
	_ = os.RemoveAll(s.dir)
}
