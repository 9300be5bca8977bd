# Installs the broker's release of fog-broker for a volunteer, and joins. The line from
# `broker invite --powershell` runs this, with the ticket and the owner's terms as its arguments.
# As they were typed: PowerShell has taken mon,tue for a list, and 1GB for a number.
$words = @($args | ForEach-Object { @($_ | ForEach-Object { $_.psobject.ToString() }) -join ',' })
$ticket, $terms = $words[0], @($words | Select-Object -Skip 1)

$python = $null
$check = 'import sys, sysconfig, venv; sys.exit(not (3, 11) <= sys.version_info < (3, 15)'
$check += ' or sysconfig.get_platform() != ''win-amd64'' or ''WindowsApps'' in sys.base_prefix)'
foreach ($one in @('py', '-@PYTHON@'), @('py', '-3.14'), @('py', '-3.13'), @('py', '-3.12'), @('py', '-3.11'), @('python', '-B')) {
    if (-not $python -and (Get-Command $one[0] -ErrorAction SilentlyContinue)) {
        & $one[0] $one[1] -I -c $check 2>$null
        if ($LASTEXITCODE -eq 0) { $python = $one }
    }
}
if (-not $python) {
    throw 'fog-broker needs Python 3.11 to 3.14 for x86-64, and not from the Store. Install one, and run this line again.'
}

$folder = Join-Path ([IO.Path]::GetTempPath()) ([IO.Path]::GetRandomFileName())
$null = New-Item -ItemType Directory -Path $folder
try {
    foreach ($part in @('wheel', '@WHEEL@'), @('pip', 'pip.zip')) {
        curl.exe @CURL_FLAGS@ -f -H "Authorization: Bearer $ticket" -o (Join-Path $folder $part[1]) "@URL@/v1/release/$($part[0])"
        if ($LASTEXITCODE) { throw 'fog-broker was not installed: it cannot be fetched from the broker.' }
    }
    $env:VOLUNTEER_TICKET = $ticket
    $run = 'import sys; sys.path.insert(0, sys.argv[1]); from volunteer.releases import installing; installing.main(True)'
    & $python[0] $python[1] -I -c $run (Join-Path $folder '@WHEEL@') @terms
} finally {
    $env:VOLUNTEER_TICKET = $null
    Remove-Item -Recurse -Force -LiteralPath $folder
}
