//go:build !linux

package main

func hideArguments([]string) {}
