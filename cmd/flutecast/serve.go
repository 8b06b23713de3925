package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/cmd/flutecast/internal/server"
)

type serveFlags struct {
	data, listen, iface, baseURL, config string
	shared                               sharedFlags
	tunnel                               config.Endpoint
	check, example, json                 bool
}

func newServeCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve --data DIR",
		Short: "Run the broadcast server, the MCData server and the web console",
		Long: `Run a server that broadcasts the files which it is given. It is a Broadcast Multicast
Service Centre (BM-SC), which programs control over the standard HTTP interface xMB. It is also
a Mission Critical Data (MCData) server, and has a web console for both.

Without --iface or --tunnel, multicast stays on loopback. To listen beyond loopback the
server needs a credential, from --config or ` + config.OperatorTokenVariable + `.
Flags outrank the configuration file. SIGHUP reloads its users, groups,
partners, tokens and certificates.

Servers with the same --database and --storage share their state: one is active,
the others stand by, and --data is only a cache. The password may come from
PGPASSWORD, and the bucket's keys and endpoint from the AWS_* variables.`,
		Example: `# Try it on this machine, and open the address that it prints.
flutecast serve --data ./data
# Write a configuration to start from.
flutecast serve --example-config > flutecast.yaml
# Serve a network.
flutecast serve --data /var/lib/flutecast --listen 0.0.0.0:8080 --iface eth0 --config flutecast.yaml
# Run one of several servers that stand in for each other.
flutecast serve --data ./cache --database postgres://flutecast@db/flutecast --storage s3://flutecast/site-1`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.data, "data", "", "keep state and files in this `folder`")
	flags.StringVar(&f.listen, "listen", "", "serve HTTP on `ADDR:PORT` (default "+config.DefaultListen+")")
	flags.StringVar(&f.iface, "iface", "", "multicast on this network `interface`")
	flags.Func("tunnel", "send the multicast IP packets inside UDP to `ADDR:PORT`", func(text string) error { return f.tunnel.UnmarshalText([]byte(text)) })
	flags.StringVar(&f.baseURL, "base-url", "", "the `URL` at which clients and receivers reach this server")
	f.shared.add(flags)
	flags.StringVar(&f.config, "config", "", "read this YAML `file`")
	flags.BoolVar(&f.check, "check", false, "check the configuration, and the database and storage if any, and exit")
	flags.BoolVar(&f.example, "example-config", false, "print a commented configuration and exit")
	flags.BoolVar(&f.json, "json", false, "print the server's URL as JSON")
	return cmd
}

func (f *serveFlags) run(cmd *cobra.Command) error {
	if f.example {
		_, err := io.WriteString(cmd.OutOrStdout(), config.Example)
		return err
	}
	cfg, err := f.load()
	if err != nil {
		return err
	}
	if f.check {
		if err := server.Check(cmd.Context(), cfg); err != nil {
			return usageError{err}
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), "The configuration is valid.")
		return err
	}
	if cfg.Data == "" {
		return usagef("name a folder for the server's state with --data")
	}
	signals, stop := hangups()
	defer stop()
	s, err := server.Start(cmd.Context(), cfg, server.Options{Logger: newLogger(cmd), Version: version()})
	if errors.Is(err, server.ErrNoCredentials) {
		return usageError{err}
	} else if err != nil {
		return err
	}
	if f.json {
		_ = json.NewEncoder(cmd.OutOrStdout()).Encode(map[string]string{"url": s.URL()})
	} else {
		fmt.Fprintln(cmd.OutOrStdout(), "Serving at", s.URL())
	}
	return errors.Join(f.wait(cmd.Context(), s, signals, newLogger(cmd)), s.Shutdown(context.WithoutCancel(cmd.Context())))
}

func (f *serveFlags) load() (config.Config, error) {
	cfg, err := config.Load(f.config)
	if err != nil {
		return cfg, usageError{err}
	}
	cfg.Data = cmp.Or(config.Path(f.data), cfg.Data)
	cfg.Interface = cmp.Or(f.iface, cfg.Interface)
	cfg.BMSC.Tunnel = cmp.Or(f.tunnel, cfg.BMSC.Tunnel)
	cfg.Listen = cmp.Or(f.listen, cfg.Listen, config.DefaultListen)
	if err := config.CheckListen(cfg.Listen); err != nil {
		return cfg, usagef("--listen: %w", err)
	}
	if f.baseURL != "" {
		if cfg.BaseURL, err = config.CleanBaseURL(f.baseURL); err != nil {
			return cfg, usagef("--base-url: %w", err)
		}
	}
	return cfg, f.shared.apply(&cfg)
}

// sharedFlags name the state that servers share.
type sharedFlags struct{ database, storage string }

func (f *sharedFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&f.database, "database", "", "keep the records in PostgreSQL, at `postgres://USER@HOST/NAME`")
	flags.StringVar(&f.storage, "storage", "", "keep the files in object storage, at `s3://BUCKET/PREFIX`")
}

func (f *sharedFlags) apply(cfg *config.Config) error {
	cfg.Database = cmp.Or(config.Secret(strings.TrimSpace(f.database)), cfg.Database)
	cfg.Storage = cmp.Or(f.storage, cfg.Storage)
	if err := cfg.CheckShared(); err != nil {
		return usageError{err}
	}
	return nil
}
